"""Project the starting portfolio under each scenario, a product at a time."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import Self

import numpy as np
import polars as pl

from rollrate.basis import Basis, assumed_names, merged
from rollrate.cashflows import tables
from rollrate.cashflows.cautions import check_effect, check_ranges, measures_behind, product_bases, tally
from rollrate.cashflows.contracts import with_contract
from rollrate.cashflows.engine import FLOWS, Course, Projection, project_each
from rollrate.cashflows.first_reported import as_first_reported
from rollrate.cashflows.plan import CONVERSION, PART_PREPAYMENTS, Plan, ProductPlan
from rollrate.cashflows.recoveries import with_recoveries
from rollrate.macro.indexes import index_moves
from rollrate.macro.scenario import apply_scenario
from rollrate.panel.labels import HORIZON
from rollrate.panel.panel import Panel, Shard
from rollrate.panel.schedule import credit_limit
from rollrate.parts import Aside
from rollrate.progress import progress
from rollrate.spread import Spread, in_turn
from rollrate.tables import Frames, Table

c = pl.col
_HALF_CENT = 0.005


@dataclass(frozen=True)
class Part:
    """The projections of some loans of one product, by scenario."""

    results: dict[str, Projection]
    starts: pl.DataFrame
    """Each loan's `state`, `balance`, `product` and reference PDs."""
    commitments: pl.DataFrame
    """Its lines' rows of that table."""
    tally: pl.DataFrame

    def __add__(self, other: Self) -> "Part":
        results = {name: result + other.results[name] for name, result in self.results.items()}
        frames = zip(self._frames, other._frames, strict=True)
        return Part(results, *map(pl.concat, frames))

    @property
    def _frames(self) -> tuple[pl.DataFrame, ...]:
        return self.starts, self.commitments, self.tally

    def totals(self) -> "Part":
        """Without the rows for each loan."""
        results = {name: each.totals() for name, each in self.results.items()}
        return Part(results, self.starts.clear(), self.commitments.clear(), self.tally)


def build_projection(panel: Panel, plan: Plan, spread: Spread = in_turn) -> Iterator[Frames]:
    """The tables about the whole book, and then each shard's rows of those about loans."""
    totals: dict[str, Part] = {}
    loans, lines = Aside(), Aside()
    for parts in spread([partial(project_shard, shard, plan) for shard in panel.shards]):
        loans.add(loan_rows(parts.values()))
        lines.add(_rows(tables.COMMITMENTS, (part.commitments for part in parts.values())))
        totals |= {
            name: totals[name] + part.totals() if name in totals else part.totals()
            for name, part in parts.items()
        }
    totals = {name: totals[name] for name in plan.products}
    bases = {
        name: product_bases(plan, name, part.tally.sum().row(0, named=True)) for name, part in totals.items()
    }
    yield from _tables(plan, totals, bases)
    marks = pl.coalesce(pl.when(product=name).then(assumed_names(own)) for name, own in bases.items())
    for owing, undrawn in zip(loans, lines, strict=True):
        yield {
            tables.PROJECTION_LOANS.name: owing.with_columns(assumed=marks).collect(),
            tables.COMMITMENTS.name: undrawn.sort("scenario", "loan_id")
            .with_columns(assumed=marks)
            .collect(),
        }


def loan_rows(parts: Collection[Part]) -> pl.DataFrame:
    """Their rows of `projection_loans`, with nothing marked as assumed."""
    return _rows(
        tables.PROJECTION_LOANS,
        (
            pl.concat(part.results[name].loans.hstack(part.starts) for part in parts)
            .filter(c("balance") > 0)
            .sort("loan_id")
            .with_columns(scenario=pl.lit(name), assumed=None)
            for name in dict.fromkeys(name for part in parts for name in part.results)
        ),
    )


def _rows(table: Table, frames: Iterable[pl.DataFrame]) -> pl.DataFrame:
    return pl.concat([table.empty(), *map(table.conform, frames)])


def project_shard(shard: Shard, plan: Plan) -> dict[str, Part]:
    """Project a shard's live loans. Draws are seeded by loan, so they do not depend on the shards."""
    return project_loans(plan.portfolio.described(shard), plan)


def project_loans(loans: pl.DataFrame, plan: Plan) -> dict[str, Part]:
    """Project loans that the plan's portfolio has described."""
    products = loans.partition_by("product", as_dict=True)
    return {name: _project_product(own, plan.products[name], plan) for (name,), own in products.items()}


def _project_product(loans: pl.DataFrame, own: ProductPlan, plan: Plan) -> Part:
    settings, usual, portfolio = plan.settings.projection, plan.scenarios["baseline"], plan.portfolio
    lines, loans = _undrawn(loans, own), with_contract(loans, own.usual)
    inputs = (*own.transitions.design.inputs, *own.severity.design.inputs)
    resets = loans["floats"].any()
    courses = {
        name: Course(
            loans,
            apply_scenario(portfolio.market, scenario, portfolio.month, settings),
            own.severity,
            index_moves(portfolio.market, scenario, portfolio.month, settings),
            settings.paths,
        )
        for name, scenario in plan.scenarios.items()
        if name == "baseline"
        or (resets and scenario.moves_indexes_unlike(usual))
        or measures_behind(scenario.differs_in(usual), inputs)
    }
    run = partial(
        project_each,
        transitions=own.transitions,
        partial=own.value(PART_PREPAYMENTS),
        seed=plan.settings.seed,
    )
    progress(f"{len(loans):,} loans")
    *results, first = run([*courses.values(), Course(as_first_reported(loans), None)])
    undrawn = [tables.COMMITMENTS.empty()] * len(courses)
    if len(lines):
        drawn = run([course._replace(loans=lines, paths=0) for course in courses.values()])
        undrawn = [_commitments(lines, each.loans, own) for each in drawn]
    # A scenario that changes nothing for these loans has the baseline's results.
    places = {name: list(courses).index(name if name in courses else "baseline") for name in plan.scenarios}
    return Part(
        {name: results[place] for name, place in places.items()},
        loans.select("state", "balance", "product").hstack(
            first.loans.select(reference_pd="pd_12m", reference_pd_lifetime="pd_lifetime")
        ),
        pl.concat(
            undrawn[place].with_columns(scenario=pl.lit(name)).select(tables.COMMITMENTS.schema.keys())
            for name, place in places.items()
        ),
        tally(loans),
    )


def _undrawn(loans: pl.DataFrame, own: ProductPlan) -> pl.DataFrame:
    """The lines that can still be drawn, each as it would stand at default: held for a year, and then run off."""
    lines = loans.with_columns(drawn="balance", undrawn=credit_limit() - c("balance"))
    lines = lines.filter(c("revolving"), c("undrawn") > 0, c("state") != "dpd90")
    lines = lines.with_columns(exposure=own.value(CONVERSION) * c("undrawn"))
    # Models see the line's own balance, which must not be 0.
    lines = with_contract(
        lines.with_columns(balance=pl.when(c("drawn") > 0).then("drawn").otherwise(c("exposure").clip(1))),
        own.usual,
    )
    return lines.with_columns(
        behind=0, waiting=HORIZON, due=c("due") + HORIZON * c("maturity_month").is_null()
    )


def _commitments(lines: pl.DataFrame, risks: pl.DataFrame, own: ProductPlan) -> pl.DataFrame:
    """Losses are linear in the balance, so the undrawn part loses what the line does on each unit."""
    return lines.hstack(risks.drop("loan_id")).with_columns(
        c("ecl_12m", "ecl_lifetime", "ecl_undiscounted") * c("exposure") / c("balance"),
        cancellable=own.cancellable,
        assumed=pl.lit(None, pl.String),
    )


def _tables(plan: Plan, parts: dict[str, Part], bases: dict[str, dict[str, Basis]]) -> Iterator[Frames]:
    """Those about the whole book, from each product's totals and bases."""
    wholes = {name: reduce(add, (part.results[name] for part in parts.values())) for name in plan.scenarios}
    check_ranges(wholes)
    by_product = [
        (product, name, own.habits[name].value if name in own.habits else None, *basis)
        for product, own in plan.products.items()
        for name, basis in bases[product].items()
    ]
    overall = merged(bases)
    rows = [(name, *basis) for name, basis in overall.items()]
    yield {
        "projection_assumptions": pl.DataFrame(
            rows, schema=tables.PROJECTION_ASSUMPTIONS.schema, orient="row"
        ),
        "product_assumptions": pl.DataFrame(
            by_product, schema=tables.PRODUCT_ASSUMPTIONS.schema, orient="row"
        ),
    }
    for name, whole in wholes.items():
        check_effect(name, plan, whole, wholes["baseline"])
        flows = []
        for product, part in parts.items():
            marks = assumed_names(bases[product]), pl.lit(product).alias("product")
            flows.append(
                with_recoveries(
                    part.results[name].flows, plan.products[product].severity.timing
                ).with_columns(marks)
            )
        total = pl.concat(flows).group_by("month").agg(c(*FLOWS, "recovered").sum()).sort("month")
        owing = total.filter(c("begin_balance") >= _HALF_CENT)
        frames = {
            "projection": _shown(total),
            "projection_summary": _summary(whole.flows),
            "projection_bands": _bands(whole, owing["month"]),
        }
        frames = {key: frame.with_columns(assumed_names(overall)) for key, frame in frames.items()}
        frames["projection_by_product"] = _shown(pl.concat(flows))
        yield {key: frame.with_columns(scenario=pl.lit(name)) for key, frame in frames.items()}


def _shown(flows: pl.DataFrame) -> pl.DataFrame:
    """The months with something owed or recovered, and their speeds."""
    begin = pl.when(c("begin_balance") >= _HALF_CENT).then("begin_balance")
    rows = flows.filter(pl.max_horizontal("begin_balance", "recovered") >= _HALF_CENT)
    return rows.with_columns(speeds(begin, c("prepaid"), c("defaulted")))


def speeds(begin: pl.Expr, prepaid: pl.Expr, defaulted: pl.Expr, suffix: str = "") -> list[pl.Expr]:
    """CPR and CDR. Over several months, give the sums of their amounts."""
    return [
        (1 - (1 - (amount / begin).clip(0, 1)) ** 12).alias(name + suffix)
        for name, amount in (("cpr", prepaid), ("cdr", defaulted))
    ]


def roll_faults(projection: pl.DataFrame) -> list[str]:
    """The months in which balances do not roll forward to the cent."""
    out = c("scheduled_principal") + c("prepaid") + c("defaulted")
    following = c("begin_balance").shift(-1, fill_value=0).over("scenario")
    gap = pl.max_horizontal(
        (c("begin_balance") - out - c("end_balance")).abs(), (following - c("end_balance")).abs()
    )
    # On a book of trillions, a cent is beyond floating point.
    broken = projection.sort("scenario", "month").filter(gap > _HALF_CENT + 1e-12 * c("begin_balance"))
    return [
        f"{name} does not roll forward in {month:%Y-%m}"
        for name, month in broken["scenario", "month"][:5].rows()
    ]


def _summary(flows: pl.DataFrame) -> pl.DataFrame:
    begin, prepaid, defaulted = (
        c(name).head(HORIZON).sum() for name in ("begin_balance", "prepaid", "defaulted")
    )
    return flows.select(
        c("scheduled_principal", "prepaid", "defaulted", "interest", "loss").sum(),
        *speeds(begin, prepaid, defaulted, "_12m"),
        balance=c("begin_balance").first(),
        # A unit that leaves in month n is in n opening balances.
        average_life=c("begin_balance").sum() / c("begin_balance").first() / 12,
    )


def _bands(result: Projection, months: pl.Series) -> pl.DataFrame:
    if result.simulated.shape[1] < 2:
        return tables.PROJECTION_BANDS.empty()
    flows = dict(zip(FLOWS, result.simulated[: len(months)].T, strict=True))
    begin = np.maximum(flows["begin_balance"], _HALF_CENT)
    measures = {
        "end_balance": flows["end_balance"],
        "cpr": 1 - (1 - flows["prepaid"] / begin).clip(0) ** 12,
        "cdr": 1 - (1 - flows["defaulted"] / begin) ** 12,
        "cumulative_loss": flows["loss"].cumsum(axis=1),
    }
    return pl.concat(
        pl.DataFrame(
            {
                "measure": name,
                "month": months,
                "mean": values.mean(axis=0),
                "standard_error": values.std(axis=0, ddof=1) / np.sqrt(len(values)),
                "low": np.quantile(values, 0.05, axis=0),
                "high": np.quantile(values, 0.95, axis=0),
            }
        )
        for name, values in measures.items()
    )
