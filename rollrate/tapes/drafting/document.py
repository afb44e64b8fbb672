"""A `book.toml` in the making: its settings, their comments, and the questions that the files leave open."""

import json
import re
import textwrap
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

_ORDER = ("tape", "mapping", "products", "events")


class Question(NamedTuple):
    key: str
    text: str
    choices: Sequence[str]
    stand_in: str | None = None
    """An answer to try the draft with meanwhile, where the choice cannot move its totals."""


def _value(value: object) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _comment(text: str) -> str:
    return "# " + " ".join("".join(letter if letter.isprintable() else " " for letter in text).split())


class Draft:
    def __init__(self, answers: Mapping[str, str]) -> None:
        self.answers = answers
        self.questions: list[Question] = []
        self.remarks: list[str] = []
        self.warnings: list[str] = []
        self.reports_losses = False
        """Whether the files have any way of saying that a loan was charged off."""
        self._tables: dict[tuple[str, int], list[str]] = defaultdict(list)

    def set(self, table: str, name: str, value: object, comment: str = "", nth: int = 0) -> None:
        """`nth` counts the tables of a list such as `[[events]]`."""
        self._tables[table, nth].append(
            f"{name} = {_value(value)}" + (f"  {_comment(comment)}" if comment else "")
        )

    def ask(
        self,
        table: str,
        about: str,
        text: str,
        choices: Sequence[str],
        nth: int = 0,
        stand_in: str | None = None,
    ) -> str | None:
        """The answer, if there is one. Otherwise the question is left open, in the table where its answer belongs."""
        key = f"{table}.{about}"
        if key not in self.answers:
            self.questions.append(Question(key, text, choices, stand_in))
            self._tables[table, nth].append(_comment(f"OPEN: {text}"))
        return self.answers.get(key)

    def text(self) -> str:
        several = any(nth for _, nth in self._tables)
        lines = ["# Drafted from the files in this folder. Check it against what you know of them."]
        for table, nth in sorted(
            self._tables, key=lambda key: (_ORDER.index(key[0].split(".")[0]), key[1], "." in key[0])
        ):
            lines += [
                "",
                f"[[{table}]]" if several and table == "events" else f"[{table}]",
                *self._tables[table, nth],
            ]
        remarks = (_comment(line) for remark in self.remarks for line in textwrap.wrap(remark, 108))
        return "\n".join([*lines, *[""] * bool(self.remarks), *remarks]) + "\n"


def bare_key(name: str) -> str:
    """A name that TOML needs no quotes for."""
    return re.sub("[^a-z0-9]+", "_", name.lower()).strip("_") or "product"
