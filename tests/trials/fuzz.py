"""Coverage-guided fuzzing of the parsers, with Atheris.

    pip install atheris
    python -m tests.trials.fuzz TARGET SECONDS FOLDER

A parser may read an input or refuse it. Anything else is a finding: its input and traceback are saved in the folder,
and the exit status is 1. An input that takes 30 seconds is a hang, and ends the run. The folder also keeps the
corpus, so a later run goes on from where the last stopped.
"""

import hashlib
import os
import random
import re
import sys
import time
import traceback
import warnings
from collections import Counter
from pathlib import Path

import atheris

# What a cell or a setting's value is swapped for, since a parser seldom gets far with random bytes.
ODD = (
    *(
        "",
        " ",
        "0",
        "-1",
        "1e308",
        "1e-320",
        "9" * 20,
        "99999999",
        "inf",
        "nan",
        "(5)",
        "1,234",
        "1.234,5",
        "5%",
    ),
    *(
        "0000-00",
        "0001-01-01",
        "9999-12-31",
        "2199-12",
        "1900-01",
        "31/02/2024",
        "Q5 2024",
        "99999",
        "²",
        "٣",
        "ß",
    ),
    *(
        '"',
        "'",
        "*",
        "^a$",
        "(",
        "[",
        "\\",
        "{}",
        "%",
        "%Y%Y",
        "\x1f",
        "\r",
        "\u2028",
        "Total",
        "ND5",
        "true",
        "[]",
    ),
)
_VALUE = re.compile(rb'[^,;|<>"=\n\f]+')
SOUND = []
"""Inputs that were read. A corpus soon holds mostly refusals, whose changes get no further than they did."""


def mutate(data, most, seed):
    """Swap a value for an odd one or for another of the input's, drop or repeat a line, or leave it to libFuzzer."""
    chance = random.Random(seed)
    if SOUND and chance.random() < 0.7:
        data = chance.choice(SOUND)
    values, lines = list(_VALUE.finditer(data)), data.split(b"\n")
    kind = chance.random()
    if kind < 0.3 or not values:
        return atheris.Mutate(data, most)
    if kind < 0.45:
        at = chance.randrange(len(lines))
        lines[at : at + 1] = chance.choice([[], [lines[at], chance.choice(lines)]])
        return b"\n".join(lines)[:most]
    old, new = chance.choice(values), chance.choice([chance.choice(ODD).encode(), chance.choice(values)[0]])
    if kind < 0.55:
        return data.replace(old[0], new)[:most]
    return (data[: old.start()] + new + data[old.end() :])[:most]


def main(name, seconds, folder):
    # As plain Python, the scanner shows its coverage and checks every index. Compiled, it cannot be instrumented.
    os.environ["NUMBA_DISABLE_JIT"] = "1" if name == "scanner" else "0"
    compiled = [] if name == "scanner" else ["rollrate.tapes.formats.scanner"]
    warnings.simplefilter("ignore")
    import pandas  # noqa: F401
    import polars  # noqa: F401

    parsers = ["rollrate.tapes", "rollrate.settings"]
    with atheris.instrument_imports(include=parsers, exclude=compiled):
        from rollrate.errors import InputError
        from tests.trials.parsers import TARGETS

    (target, seeds), corpus, counts = TARGETS[name], folder / name, Counter()
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(seeds()):
        target(seed)
        (corpus / f"seed-{number}").write_bytes(seed)
    deadline, cpu, findings = time.monotonic() + seconds, time.process_time(), set()

    def attempt(data):
        try:
            target(data)
            counts["read"] += 1
            SOUND[:] = [*SOUND[-500:], data]
        except InputError:
            counts["refused"] += 1
        # A panic in Polars is no Exception.
        except BaseException as error:
            counts["crashed"] += 1
            places = [(f.filename, f.lineno) for f in traceback.extract_tb(error.__traceback__)]
            ours = [place for place in places if "site-packages" not in place[0]]
            if (key := hashlib.sha256(f"{type(error)}{ours}".encode()).hexdigest()[:8]) not in findings:
                findings.add(key)
                (folder / f"{name}-{key}.input").write_bytes(data)
                (folder / f"{name}-{key}.txt").write_text(traceback.format_exc(), errors="replace")
        if time.monotonic() > deadline:
            spent = f"{seconds} s ({time.process_time() - cpu:.0f} s of CPU)"
            print(f"{name}: {spent}, {counts.total():,} inputs, {dict(counts)}, {len(findings)} findings")
            sys.stdout.flush()
            os._exit(bool(findings))

    options = ["-timeout=30", "-max_len=6000", "-rss_limit_mb=3000", f"-artifact_prefix={folder}/{name}-"]
    atheris.Setup([sys.argv[0], str(corpus), *options], attempt, custom_mutator=mutate)
    atheris.Fuzz()


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), Path(sys.argv[3]))
