"""`python -m benchmarks [JOB …] [--scale S] [--cpu]` prints the table of ratios."""

import argparse
import os
import pkgutil
import platform
import tempfile
from importlib import import_module
from pathlib import Path

from benchmarks import harness, jobs


def main() -> None:
    names = [module.name for module in pkgutil.iter_modules(jobs.__path__)]
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"any of {', '.join(names)}; by default all")
    parser.add_argument("--scale", type=float, default=1.0, help="the share of the full input size")
    parser.add_argument(
        "--cpu", action="store_true", help="compare processor time, on a machine that is busy"
    )
    arguments = parser.parse_args()
    harness.CPU_TIME = arguments.cpu
    if unknown := set(arguments.jobs) - set(names):
        parser.error(f"there is no job {', '.join(sorted(unknown))}")

    clock = "processor" if arguments.cpu else "wall"
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, {clock} time\n")
    print("| Job | Against | Ours, s | Theirs, s | Ratio | Target | Met | Agreement |\n" + "|---" * 8 + "|")
    for name in arguments.jobs or names:
        with tempfile.TemporaryDirectory() as scratch:
            for ratio in import_module(f"{jobs.__name__}.{name}").run(arguments.scale, Path(scratch)):
                print(
                    f"| {ratio.job} | {ratio.rival} | {ratio.seconds:.3g} | {ratio.rival_seconds:.3g} "
                    f"| {ratio.value:.3g} | {ratio.target:g} | {'yes' if ratio.value >= ratio.target else '**no**'} "
                    f"| {ratio.agreement} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
