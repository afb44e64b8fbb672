"""Notice a step whose worker is lost. Dagster's Celery executor would wait for it for ever."""

import os
import time
from typing import Any

import dagster as dg
from celery.exceptions import WorkerLostError
from dagster._core.execution.plan.objects import StepFailureData, StepRetryData, UserFailureData
from dagster._utils.error import SerializableErrorInfo
from dagster_celery.executor import _submit_task

LOST_SECONDS = float(os.environ.get("ROLLRATE_LOST_SECONDS", "60"))
"""A task is lost once it has been neither queued nor with a worker that answers for this long."""


class Tasks:
    """A run's Celery tasks that have not ended."""

    def __init__(self) -> None:
        self.waiting: dict[str, Task] = {}
        self.has_workers = True
        self.asked = time.monotonic()

    def submit(self, app: Any, context: Any, step: Any, queue: str, priority: int, state: Any) -> "Task":
        result = _submit_task(app, context, step, queue, priority, state)
        policy = context.job.get_definition().get_retry_policy_for_handle(step.node_handle)
        may_retry = bool(policy) and state.get_retry_state().get_attempt_count(step.key) < policy.max_retries
        self.waiting[result.id] = Task(self, result, context.for_step(step), queue, may_retry)
        return self.waiting[result.id]

    def call_roll(self, app: Any) -> None:
        """Now and then, ask the workers which tasks they have."""
        if time.monotonic() - self.asked < LOST_SECONDS / 4:
            return
        replies = app.control.inspect(timeout=2).query_task(*self.waiting) or {}
        with app.connection_for_read() as connection:
            sizes = {
                queue: connection.default_channel.queue_declare(queue).message_count
                for queue in {task.queue for task in self.waiting.values()}
            }
        self.has_workers, self.asked = bool(replies), time.monotonic()
        for key, task in self.waiting.items():
            queued = replies and sizes[task.queue] and task.result.state == "PENDING"
            task.missed = 0 if queued or any(key in held for held in replies.values()) else task.missed + 1


class Task:
    """What Dagster's loop polls, in place of Celery's result."""

    def __init__(self, tasks: Tasks, result: Any, context: Any, queue: str, may_retry: bool) -> None:
        self.tasks, self.result, self.context = tasks, result, context
        self.queue, self.may_retry = queue, may_retry
        self.missed = 0
        """Roll calls in a row that have not found it."""

    def ready(self) -> bool:
        self.tasks.call_roll(self.result.app)
        return self.result.ready() or self.missed >= 4

    def revoke(self) -> None:
        self.result.revoke()

    def get(self) -> list[str]:
        """The step's events. For a lost one, that is a retry or a failure."""
        del self.tasks.waiting[self.result.id]
        if not self.result.ready():
            self.revoke()
            return self._lost("No worker answers" if not self.tasks.has_workers else "Its worker was lost")
        try:
            return self.result.get()
        except WorkerLostError:
            return self._lost("Its process was killed, perhaps for want of memory")

    def _lost(self, cause: str) -> list[str]:
        text = f"The step {self.context.step.key} did not finish. {cause}. Check the workers, and run the book again."
        error = SerializableErrorInfo(text, [], "WorkerLostError")
        if self.may_retry and self.tasks.has_workers:
            event = dg.DagsterEvent.step_retry_event(self.context, StepRetryData(error))
        else:
            failure = StepFailureData(error, UserFailureData("lost-worker", text))
            event = dg.DagsterEvent.step_failure_event(self.context, failure)
        return [dg.serialize_value(event)]
