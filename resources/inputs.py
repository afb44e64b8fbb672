"""What a step read besides other steps' results, so that it is not run again while all of that is unchanged.

Every argument is fingerprinted before the step can use it. One that has no fingerprint makes the step run every time.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, cast

from resources import fingerprints
from resources.fingerprints import digest
from resources.registry import Registry
from resources.tracking import store_id
from rollrate.steps.graph import given
from rollrate.steps.step import Context, Folders, Step
from rollrate.storage.home import Home
from rollrate.storage.results import Results

# Steps that are read count by their versions. A step's last results are the very ones that would be kept.
_ELSEWHERE = ("table", "artifact", "last")


class Inputs:
    def __init__(
        self, step: Step, context: Context, results: Results, home: Home, registry: Callable[[str], Registry]
    ) -> None:
        self._context, self._results, self._home, self._registry = context, results, home, registry
        self.now = cache(self._fingerprint)
        """A fingerprint by its name, as it was when first asked for."""
        self._read = {"code", *(each.name for each in given(step.build) if each.kind not in _ELSEWHERE)}
        self._tasks: set[str] = set()

    def match(self, earlier: Mapping[str, str] | None) -> bool:
        """Whether everything that an earlier run of the step read is as it was."""
        return (
            earlier is not None
            and self._read <= earlier.keys()
            and all(self.now(name) == value for name, value in earlier.items())
        )

    def watched(self) -> Context:
        """The context for the step. Of the folders and registries, only those that it asks for count."""

        def registry(task: str) -> Any:
            self._tasks.add(task)
            return self._context.registry(task)

        for name in self._read:
            self.now(name)
        folders = _Watched(self._context.folders, lambda name: self._note(f"folders.{name}"))
        return replace(self._context, folders=cast(Folders, folders), registry=registry)

    def so_far(self) -> dict[str, str | None]:
        """The fingerprints of the arguments that the step has read."""
        return {name: self.now(name) for name in self._read - {"code"}}

    def taken(self) -> dict[str, str] | None:
        """The fingerprints of what the step read, if each has one. Its own changes to a registry are no change."""
        found = {name: self.now(name) for name in sorted(self._read)}
        found |= {f"registry.{task}": digest(self._registry(task).as_left()) for task in sorted(self._tasks)}
        return None if None in found.values() else cast(dict[str, str], found)

    def _note(self, name: str) -> None:
        self._read.add(name)
        self.now(name)

    def _fingerprint(self, name: str) -> str | None:
        folders = self._context.folders
        match name.split(".", 1):
            case ["code"]:
                return fingerprints.CODE.fingerprint()
            case ["results"]:
                return digest(self._results.name, self._results.manifest.as_built())
            case ["track"]:
                return store_id(self._home)
            case ["retrain"] if self._context.retrain:
                return None
            case ["registry", task]:
                return digest(self._registry(task).as_found)
            # Where a call is made does not change its result, and `raw` names each file in the cache by its hash.
            case ["spread"] | ["folders"] | ["registry"] | ["folders", "cache"]:
                return ""
            case ["folders", field]:
                value = getattr(folders, field, NotImplemented)
                if not isinstance(value, Path):
                    return digest(value) if isinstance(value, str | None) else None
                contents = fingerprints.of_path(value)
                return contents and digest(self._home.portable(value), contents)
        return fingerprints.of_value(getattr(self._context, name, NotImplemented), folders.tapes)


class _Watched:
    def __init__(self, target: object, on_read: Callable[[str], None]) -> None:
        self._target, self._on_read = target, on_read

    def __getattr__(self, name: str) -> Any:
        self._on_read(name)
        return getattr(self._target, name)
