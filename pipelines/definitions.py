"""The code location that Dagster loads."""

import dagster as dg

from assets.definitions import definition
from pipelines.automation import inbox_sensor, monthly_refresh
from pipelines.executor import on_workers
from pipelines.jobs import build_book
from resources.books import BookFiles
from resources.workers import broker
from rollrate.steps.graph import STEPS

defs = dg.Definitions(
    assets=[definition(step, on_workers=bool(broker())) for step in STEPS],
    jobs=[build_book],
    sensors=[inbox_sensor],
    schedules=[monthly_refresh],
    resources={"book_files": BookFiles()},
    # On one machine, a process for each step would spend longer importing than most steps take.
    executor=on_workers if broker() else dg.in_process_executor,
)
