"""The command line. Each command imports what it needs, so that `--help` is quick."""

import atexit
import gc
import os
import re
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rollrate import system
from rollrate.errors import InputError, RunFailed

if TYPE_CHECKING:
    from rollrate.tapes.drafting.document import Question

app = typer.Typer(
    help="Loan tapes in; an audited panel, roll rates and loss distributions out.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

HomeOption = Annotated[
    Path | None,
    typer.Option("--home", help="Where results are kept. Default: ROLLRATE_HOME, else ./rollrate-home."),
]
OnFailureOption = Annotated[
    str | None,
    typer.Option(
        metavar="COMMAND",
        envvar="ROLLRATE_ON_FAILURE",
        help="A shell command to run when something fails. It gets the message as its input.",
    ),
]
_USUAL_PORT = "Without this, the one that the home last had, or the next that is free."
# Python, Polars, DuckDB and SQLite each have their own class of error for it.
_DISK_FULL = re.compile(
    "No space left on device|disk is full|disk I/O error|Disk quota exceeded|File too large"
)


@contextmanager
def _importing() -> Iterator[None]:
    """What is imported lasts, so Python need never search it for garbage."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _folder(path: Path | None) -> Path | None:
    if path and not path.is_dir():
        problem = (
            "is a file. Give the folder that holds it" if path.exists() else "does not exist. Check its name"
        )
        raise InputError(f"{path} {problem}.")
    return path and path.resolve()


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(help="A lender's own exports. It gets a book.toml.")],
    yes: Annotated[
        bool,
        typer.Option("--yes", help="Ask nothing, and exit with 2 if something that is needed stays open."),
    ] = False,
    home: HomeOption = None,
) -> None:
    """Write a folder's book.toml from its files, and try it on them."""
    from rollrate.initialise import initialise

    _folder(folder)
    outcome = initialise(folder, _ask if sys.stdin.isatty() and not yes else None)
    print(f"Wrote {folder / 'book.toml'}." if outcome.text else "These files need no book.toml.")
    if outcome.summary:
        print(f"Check these against your own totals: {outcome.summary}")
    for kind, text, *_ in outcome.notes:
        print(f"  {kind}: {text}")
    if outcome.open:
        listed = "".join(f"\n  - {text}" for text in outcome.open)
        raise InputError(f"Settle these, then check the folder with `rollrate inspect`:{listed}")
    print(f"Next: rollrate run {shlex.quote(str(folder))}")


def _ask(question: "Question") -> str | None:
    print(f"\n{question.text}")
    for number, choice in enumerate(question.choices, 1):
        print(f"  {number}. {choice}")
    while answer := typer.prompt("Number, or Enter to leave it open", default="", show_default=False).strip():
        if answer.isdecimal() and 1 <= int(answer) <= len(question.choices):
            return question.choices[int(answer) - 1]
    return None


@app.command()
def run(
    folder: Annotated[
        Path, typer.Argument(help="The book's tapes, and an optional book.toml. It is only read.")
    ],
    book: Annotated[str | None, typer.Option(help="The book's name. Default: the folder's.")] = None,
    macro: Annotated[
        Path | None, typer.Option(help="A folder of macro files. Default: macro in the home.")
    ] = None,
    scenarios: Annotated[
        Path | None,
        typer.Option(help="A folder of Federal Reserve scenario files. Default: scenarios in the home."),
    ] = None,
    retrain: Annotated[
        bool, typer.Option("--retrain", help="Train challengers, even if the book has champions.")
    ] = False,
    rebuild: Annotated[
        bool, typer.Option("--rebuild", help="Run every step, even those for which nothing has changed.")
    ] = False,
    as_of: Annotated[
        str | None, typer.Option(metavar="YYYY-MM", help="Hide everything after this month.")
    ] = None,
    until: Annotated[
        str | None, typer.Option(metavar="ASSET", help="Build only this asset and what it needs.")
    ] = None,
    home: HomeOption = None,
    on_failure: OnFailureOption = None,
) -> None:
    """Read a folder of tapes as a book, and build its tables and report."""
    with _importing():
        from pipelines.alerts import alert, alerting
        from resources.failures import recording_failure
        from resources.lake import BookStore
        from rollrate.settings import load_settings
        from rollrate.steps.graph import steps_until
        from rollrate.storage.home import Home, book_name, name_fault

    name, place = book_name(folder.resolve().name) if book is None else book, Home.locate(home)
    with alerting(on_failure, place, book_name(name), f"A run of {book_name(name)} failed."):
        # A slip in typing the command is no failure of the book.
        if fault := name_fault(place, name):
            raise InputError(f"{fault} Name it with --book.")
        steps_until(until or "report")
        load_settings(Path(os.devnull), as_of=as_of)
        with recording_failure(BookStore(place, name)):
            folders = {"folder": _folder(folder), "macro": _folder(macro), "scenarios": _folder(scenarios)}
            load_settings(folder, as_of=as_of)

            with _importing():
                from pipelines.runner import run_book
                from pipelines.status import warn_of_troubles
                from pipelines.summary import print_summary

            run_book(place, name, until, as_of=as_of, retrain=retrain, rebuild=rebuild, **folders)
    print_summary(place, name, until)
    for text in warn_of_troubles(place, [name]):
        alert(on_failure, place, name, text)


@app.command()
def status(home: HomeOption = None) -> None:
    """List each book's cut-off, allowance and last run, and why that failed if it did."""
    from pipelines.status import print_status
    from rollrate.storage.home import Home

    print_status(Home.locate(home))


@app.command()
def demo(home: HomeOption = None) -> None:
    """Generate the synthetic books, and run them."""
    from pipelines.demo import run_demo
    from rollrate.storage.home import Home

    run_demo(Home.locate(home))


@app.command()
def ui(
    context: typer.Context,
    port: Annotated[int, typer.Option(min=1, max=65535, help=f"Dagster's port. {_USUAL_PORT}")] = 3000,
    mlflow_port: Annotated[int, typer.Option(min=1, max=65535, help=f"MLflow's port. {_USUAL_PORT}")] = 5000,
    home: HomeOption = None,
    on_failure: OnFailureOption = None,
    reports_port: Annotated[
        int, typer.Option(min=1, max=65535, help=f"The reports' port. {_USUAL_PORT}")
    ] = 3100,
) -> None:
    """Serve the reports, Dagster with the inbox sensor and the monthly schedule, and MLflow's UI."""
    from pipelines.alerts import alerting
    from pipelines.ui import serve
    from rollrate.storage.home import Home

    def given(option: str, value: int) -> int | None:
        source = context.get_parameter_source(option)
        return None if source and source.name == "DEFAULT" else value

    place = Home.locate(home)
    with alerting(on_failure, place, "", "`rollrate ui` failed."):
        ports = {"dagster": given("port", port), "mlflow": given("mlflow_port", mlflow_port)}
        serve(place, ports | {"reports": given("reports_port", reports_port)}, on_failure)


@app.command()
def worker(home: HomeOption = None) -> None:
    """Work for the runs of a shared home, through the Redis server that ROLLRATE_BROKER names."""
    from pipelines.worker import work
    from rollrate.storage.home import Home

    raise typer.Exit(work(Home.locate(home)))


@app.command()
def export(
    book: Annotated[str, typer.Argument(help="The book's name.")],
    file: Annotated[Path, typer.Argument(metavar="FILE.xlsx", help="The workbook to write.")],
    period: Annotated[
        str | None, typer.Option(metavar="YYYY-MM", help="A closed period, in place of the last run.")
    ] = None,
    home: HomeOption = None,
) -> None:
    """Write a book's result tables as a workbook."""
    from pipelines.closing import month_of
    from pipelines.export import export_book, export_period
    from rollrate.storage.home import Home

    if period is None:
        export_book(Home.locate(home), book, file)
    else:
        export_period(Home.locate(home), book, file, month_of(period))


@app.command()
def close(
    book: Annotated[str, typer.Argument(help="The book's name.")],
    note: Annotated[str, typer.Option(help="Something to keep on record with it.")] = "",
    home: HomeOption = None,
) -> None:
    """Freeze the allowance of the book's last run, as the figures reported for its cut-off."""
    from pipelines.closing import close_book
    from rollrate.storage.home import Home

    close_book(Home.locate(home), book, note)


@app.command()
def reopen(
    book: Annotated[str, typer.Argument(help="The book's name.")],
    period: Annotated[str, typer.Argument(metavar="YYYY-MM", help="Its latest closed period.")],
    reason: Annotated[str, typer.Option(help="Why. It is kept on record.")],
    home: HomeOption = None,
) -> None:
    """Withdraw a close. Its figures stay on record."""
    from pipelines.closing import reopen_book
    from rollrate.storage.home import Home

    reopen_book(Home.locate(home), book, period, reason)


@app.command()
def explain(
    book: Annotated[str, typer.Argument(help="The book's name.")],
    loan_id: Annotated[str, typer.Argument(help="The loan's id.")],
    sheet: Annotated[
        Path | None, typer.Option(metavar="FILE.xlsx", help="Also write a workbook with live formulas.")
    ] = None,
    scenario: Annotated[
        str | None,
        typer.Option(help="The scenario whose months are shown. Default: the first with a weight."),
    ] = None,
    months: Annotated[int, typer.Option(min=1, help="How many months are shown, back and ahead.")] = 12,
    home: HomeOption = None,
) -> None:
    """Show how one loan's allowance comes about."""
    from pipelines.explain import explain_loan
    from rollrate.storage.home import Home

    explain_loan(Home.locate(home), book, loan_id, scenario, months, sheet)


@app.command()
def inspect(
    path: Annotated[Path, typer.Argument(help="A file or a folder.")], home: HomeOption = None
) -> None:
    """Say what each file is and what is wrong with it. For an unknown tape, draft a mapping."""
    from rollrate.inspection import inspect_path

    sound = True
    for finding in inspect_path(path):
        print(finding.text, flush=True)
        sound &= finding.sound
    if not sound:
        raise InputError(f"{path} cannot be run as it is. See above.")


@app.command()
def sql(
    query: Annotated[str, typer.Argument(help="A query in DuckDB's SQL.")],
    as_csv: Annotated[bool, typer.Option("--csv", help="Print every row as CSV.")] = False,
    home: HomeOption = None,
) -> None:
    """Query the warehouse."""
    from pipelines.query import run_query
    from rollrate.storage.home import Home

    run_query(Home.locate(home), query, as_csv)


@app.command()
def synth(
    out: Annotated[Path, typer.Argument(help="Gets the folders tapes, macro and truth.")],
    layout: Annotated[
        str, typer.Option(help="Such as freddie, fannie, lendingclub, ecb or esma.")
    ] = "freddie",
    loans: Annotated[int, typer.Option(min=1, help="How many loans.")] = 1000,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same files.")] = 0,
    home: HomeOption = None,
) -> None:
    """Write a synthetic book in a publisher's layout."""
    from rollrate.synthetic import write_book

    write_book(out, layout, loans, seed)
    print(
        f"Wrote {loans:,} synthetic loans. Run them with: rollrate run {out / 'tapes'} --macro {out / 'macro'}"
    )


def main() -> None:
    """Exit status 2 is for input that the user must mend, and 1 for any other failure."""
    system.write_utf8()
    # The libraries make a million objects that last. By default Python searches them for garbage again and again,
    # and once more as it exits.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    try:
        app()
    except Exception as error:
        if _DISK_FULL.search(f"{error} {error.__cause__}"):
            sys.exit(
                "error: The disk is full or failing. Earlier results are whole. Make room, and run this again."
            )
        if not isinstance(error, InputError | RunFailed):
            raise
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
