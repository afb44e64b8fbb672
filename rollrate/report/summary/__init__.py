"""The summary for a committee, in a lender's words. Its tables are capped, so that it prints on five pages."""

from collections.abc import Callable, Iterable, Iterator

from rollrate.report.blocks import Block, Grid
from rollrate.report.summary import allowance, loans, performance, stress
from rollrate.storage.results import Results

PARTS: dict[str, Callable[[Results], Iterable[Block]]] = {
    "The allowance": allowance.by_product,
    "What changed": allowance.changes,
    "Arrears and charge-offs": performance.blocks,
    "Stress and capital": stress.blocks,
    "The largest and the late loans": loans.largest,
    "Tie-out to the tape": loans.tie_out,
}


def summary_grids(book: Results) -> Iterator[Grid]:
    return (block for part in PARTS.values() for block in part(book) if isinstance(block, Grid))
