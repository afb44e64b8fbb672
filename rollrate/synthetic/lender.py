"""A lender with several products: cars, personal loans, mortgages that may reset, equity lines and cards.

Its years are calm, so nothing here depends on the economy but the floating rates. Risk depends on the product and the
credit score. The same `advance` moves loans through their history and, for the truth, through the rest of their lives.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.special import expit, logit

from rollrate.synthetic.months import CUTOFF

MONTHS = 60
RECOVERY_MONTHS = 24
_REPLICAS = 40


class Product(NamedTuple):
    code: str
    lending: str
    share: float
    size: float
    """The median amount lent, or limit."""
    rate: float
    term: int
    """0 for a line."""
    late: float
    """The monthly chance of missing a payment, at a score of 700."""
    roll: float
    """The chance of missing another, for a loan that is one or two behind."""
    charge_off: int
    """The months behind at which it is charged off; 0 if that waits for a sale."""
    closing: float
    """The monthly chance that a current loan is paid off, or a line closed."""
    written_off: float
    """The mean share of the balance that is charged off. Collateral pays the rest at once."""
    recovered: float
    """The mean share of that which comes back over the next two years."""
    payment: float = 0.0
    """The mean share of its balance that a line pays, in the half of its months in which it does not draw."""


PRODUCTS = (
    Product("New Auto", "auto", 0.16, 32_000, 0.062, 72, 0.013, 0.46, 4, 0.014, 0.5, 0.1),
    Product("Used Auto", "auto", 0.15, 18_000, 0.085, 60, 0.018, 0.5, 4, 0.016, 0.62, 0.14),
    Product("Personal", "consumer", 0.13, 7_000, 0.13, 42, 0.021, 0.53, 4, 0.018, 1.0, 0.15),
    Product("Mortgage", "mortgage", 0.24, 190_000, 0.055, 360, 0.012, 0.48, 0, 0.008, 0.27, 0.0),
    Product("Home Equity Line", "home_equity", 0.19, 55_000, 0.0, 0, 0.013, 0.48, 6, 0.006, 0.75, 0.06, 0.05),
    Product("Credit Card", "card", 0.13, 6_000, 0.165, 0, 0.02, 0.53, 6, 0.006, 1.0, 0.15, 0.2),
)
_CURE_IN_DEFAULT, _SALE, _CURTAILS, _SCORE_SLOPE = 0.07, 0.1, 0.01, -0.011
_LAST_DRAW = 0.3
FIXED_MONTHS, RESET_MONTHS, PERIODIC_CAP, LIFETIME_CAP = 36, 12, 0.02, 0.05


def _of(name: str) -> np.ndarray:
    return np.array([getattr(product, name) for product in PRODUCTS])


def treasury(month: np.ndarray | int) -> np.ndarray:
    """The one-year Treasury yield, which holds after the cut-off. Prime is three points above it."""
    return (
        np.round(
            np.interp(np.asarray(month) - CUTOFF, (-54, -36, -20, -6), (0.01, 0.045, 0.05, 0.0375)) * 400
        )
        / 400
    )


@dataclass
class Loans:
    """An array for each field, with a place for each loan."""

    number: np.ndarray
    product: np.ndarray
    opened: np.ndarray
    amount: np.ndarray
    score: np.ndarray
    margin: np.ndarray
    """NaN for a fixed rate."""
    first_rate: np.ndarray
    rate: np.ndarray
    instalment: np.ndarray
    balance: np.ndarray
    behind: np.ndarray

    def take(self, rows: np.ndarray) -> "Loans":
        return Loans(*(getattr(self, each.name)[rows] for each in fields(self)))

    def joined(self, other: "Loans") -> "Loans":
        return Loans(*(np.append(getattr(self, f.name), getattr(other, f.name)) for f in fields(self)))

    @property
    def term(self) -> np.ndarray:
        return _of("term")[self.product]


class Month(NamedTuple):
    """What a month did. `charge_offs` has `number`, `product`, `owed` and `amount`."""

    open: Loans
    charge_offs: pl.DataFrame
    prepaid: np.ndarray
    """By product."""


def _level_payment(balance: np.ndarray, rate: np.ndarray, months: np.ndarray) -> np.ndarray:
    return (balance * rate / 12 / (1 - (1 + rate / 12) ** -np.maximum(months, 1))).round(2)


def originate(random: np.random.Generator, count: int, first: int) -> Loans:
    """Half of the loans are seasoned by the month `first`, and stand on their schedules."""
    product = random.choice(len(PRODUCTS), count, p=_of("share"))
    term, score = _of("term")[product], random.normal(700, 55, count).clip(520, 850).round()
    age = (random.random(count) * np.where(term > 0, np.minimum(0.6 * term, 34), 96)).astype(int)
    opened = np.where(random.random(count) < 0.5, first - age, random.integers(first, CUTOFF + 1, count))
    amount = np.maximum((_of("size")[product] * random.lognormal(0, 0.35, count)).round(-2), 500)
    kind = _of("lending")[product]
    margin = np.where(kind == "home_equity", random.choice([0.0, 0.005, 0.01], count), np.nan)
    margin = np.where((kind == "mortgage") & (random.random(count) < 0.3), 0.0275, margin)
    rate = (_of("rate")[product] * (1 + (700 - score) / 600) + random.normal(0, 0.003, count)).round(4)
    start = np.maximum(opened, first)
    rate = np.where(kind == "home_equity", treasury(start) + 0.03 + margin, rate)
    instalment = np.where(term > 0, _level_payment(amount, rate, term), 0)
    balance = np.where(term > 0, amount, (amount * random.beta(1.5, 2, count)).round(2))
    for paid in range(int(age.max(initial=0))):
        paying = (term > 0) & (paid < start - opened)
        balance = np.where(paying, (balance + (balance * rate / 12).round(2) - instalment).round(2), balance)
    return Loans(
        np.arange(count),
        product,
        opened,
        amount,
        score,
        margin,
        rate,
        rate.copy(),
        instalment,
        balance,
        np.zeros(count, int),
    )


def _reset(loans: Loans, month: int) -> None:
    """A mortgage's new rate applies from the instalment after its anniversary. A line follows prime each month."""
    floats, term, age = np.isfinite(loans.margin), loans.term, month - loans.opened
    due = floats & (term > 0) & (age >= FIXED_MONTHS) & (age % RESET_MONTHS == 0)
    capped = np.clip(treasury(month) + loans.margin, loans.rate - PERIODIC_CAP, loans.rate + PERIODIC_CAP)
    rate = np.where(due, np.minimum(capped, loans.first_rate + LIFETIME_CAP), loans.rate)
    loans.rate = np.where(floats & (term == 0), treasury(month) + 0.03 + loans.margin, rate).round(6)
    recast = _level_payment(loans.balance, loans.rate, term - age + loans.behind)
    loans.instalment = np.where(due, recast, loans.instalment)


def advance(loans: Loans, month: int, random: np.random.Generator, running_off: bool = False) -> Month:
    """Move the loans through a month. Lines that are `running_off` draw nothing, and pay at their mean rate."""
    count, product, behind, owed = len(loans.number), loans.product, loans.behind, loans.balance
    is_line, limit, closing = loans.term == 0, _of("charge_off")[product], _of("closing")[product]
    late = expit(logit(_of("late")[product]) + _SCORE_SLOPE * (loans.score - 700)) * (owed > 0)
    draw, other, size = random.random((3, count))
    misses = draw < np.select([behind == 0, behind < 3], [late, _of("roll")[product]], 1 - _CURE_IN_DEFAULT)
    lost = misses & np.where(limit > 0, behind + 1 >= limit, (behind >= 3) & (other < _SALE))
    closes = ~misses & (behind == 0) & (other < closing) & ~(is_line & running_off)

    balance = owed.copy()
    for instalment in range(int(behind.max(initial=0)) + 1):
        paying = np.flatnonzero(~misses & ~is_line & (behind >= instalment))
        before = balance[paying]
        balance[paying] = before + (before * loans.rate[paying] / 12).round(2) - loans.instalment[paying]
    matures = ~misses & ~is_line & ((month - loans.opened >= loans.term) | (balance < 0.005))
    extra = np.where(
        ~misses & ~is_line & (behind == 0) & (other > 1 - _CURTAILS), 0.2 * size * balance, 0
    ).round(2)
    prepaid = np.where(matures | is_line | misses, 0, np.where(closes, balance, extra))
    payment = _of("payment")[product]
    if running_off:
        on_line = owed * ((1 - closing) * (1 - payment / 2)) ** (behind + 1)
    else:
        drawn = np.minimum(owed + 1.2 * payment * size * (loans.amount - owed), loans.amount)
        on_line = np.where(random.random(count) < 0.5, owed * (1 - 2 * payment * size), drawn)
    # A borrower in trouble draws on the line before missing a first payment.
    last_draw = (is_line & (behind == 0) & (not running_off)) * 2 * _LAST_DRAW * size * (loans.amount - owed)
    loans.balance = np.where(misses, owed + last_draw, np.where(is_line, on_line, balance - extra)).round(2)
    loans.behind = np.where(misses, behind + 1, 0)

    mean = _of("written_off")[product[lost]]
    shares = np.where(mean < 1, random.beta(8 * mean, 8 * (1 - mean) + 1e-9), 1)
    charge_offs = pl.DataFrame(
        {
            "number": loans.number[lost],
            "product": product[lost],
            "owed": owed[lost],
            "amount": (owed[lost] * shares).round(2),
        }
    )
    left = loans.take(~(lost | closes | matures | (running_off & (loans.balance < 1))))
    _reset(left, month)
    return Month(left, charge_offs, np.bincount(product, prepaid, len(PRODUCTS)))


def history(loans: Loans, first: int, random: np.random.Generator) -> Iterator[tuple[int, Month]]:
    """Each month from `first` to the cut-off. A loan first shows at the end of the month that it is made in."""
    book = loans.take(np.zeros(0, int))
    for month in range(first, CUTOFF + 1):
        moved = advance(book, month, random)
        book = moved.open.joined(loans.take(np.maximum(loans.opened, first) == month))
        yield month, moved._replace(open=book)


def recoveries(charge_offs: pl.DataFrame, random: np.random.Generator) -> pl.DataFrame:
    """Half of the charge-offs have one recovery, which comes sooner more often than later."""
    count, mean = len(charge_offs), _of("recovered")[charge_offs["product"].to_numpy()]
    share = (random.random(count) < 0.5) * 4 * mean * random.random(count)
    lag = 1 + (RECOVERY_MONTHS * random.random(count) ** 1.5).astype(int)
    later = charge_offs.with_columns(
        (pl.col("amount") * pl.Series(share)).round(2), pl.col("month") + pl.Series(lag)
    )
    return later.filter(pl.col("amount") > 0, pl.col("month") <= CUTOFF)


def lifetime_losses(live: Loans, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Each product's expected net loss on the live loans, not discounted, and its standard error."""
    book, month = live.take(np.tile(np.arange(len(live.number)), _REPLICAS)), CUTOFF
    totals, squares = np.zeros((2, len(PRODUCTS)))
    net = _of("written_off") * (1 - _of("recovered"))
    while len(book.number):
        book, lost, _ = advance(book, month := month + 1, random, running_off=True)
        product = lost["product"].to_numpy()
        losses = lost["owed"].to_numpy() * net[product]
        totals += np.bincount(product, losses, len(PRODUCTS))
        squares += np.bincount(product, losses**2, len(PRODUCTS))
    return totals / _REPLICAS, np.sqrt(squares) / _REPLICAS
