"""Invented lenders, each with its own style of export, and the truth that their files were written from."""

import calendar
import io
import random
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from datetime import date

import openpyxl
import polars as pl

from tests.tapes.books import delimited, write

c = pl.col
MONTHS = 10


def day_in(number, day=31):
    """A day of the month so many after January 2024."""
    year, index = divmod(2024 * 12 + number, 12)
    return date(year, index + 1, min(day, calendar.monthrange(year, index + 1)[1]))


@dataclass
class Loan:
    number: int
    product: str
    lent: float
    rate: float
    term: int
    made: int
    instalment: float
    rows: dict = field(default_factory=dict)
    """For each month that it is open in: its balance, and the instalments that it is behind."""
    closed: int | None = None
    charged_off: float = 0.0
    recoveries: dict = field(default_factory=dict)
    prepaid: float = 0.0

    def due_date(self, month):
        return day_in(month + 1 - self.rows[month][1], 1)

    def days_late(self, month):
        return max((day_in(month) - self.due_date(month)).days, 0)


def simulate(products, count=120, seed=0):
    """Level-payment loans that miss instalments, catch up, prepay and are charged off at five behind."""
    chance, loans = random.Random(seed), []
    for number in range(count):
        product = list(products)[number % len(products)]
        size, rate, term = products[product]
        lent, rate = round(size * chance.uniform(0.5, 1.5), -1), round(rate + chance.randrange(9) / 800, 5)
        instalment = round(lent * rate / 12 / (1 - (1 + rate / 12) ** -term), 2)
        loan = Loan(number, product, lent, rate, term, chance.randrange(-10, 3), instalment)
        _live(loan, chance)
        loans.append(loan)
    return loans


def _live(loan, chance):
    balance, behind = loan.lent, 0
    for month in range(loan.made, MONTHS):
        draw, extra = chance.random(), 0
        if month > max(loan.made, 0) and behind == 4:
            loan.closed, loan.charged_off = month, balance
            loan.recoveries = {
                later: round(balance * chance.uniform(0.02, 0.1), 2) for later in range(month + 1, MONTHS, 2)
            }
            return
        if month > loan.made and month >= 0 and draw < (0.75 if behind else 0.06):
            behind += 1
        elif month > loan.made:
            for _ in range(behind + 1):
                balance = round(balance - loan.instalment + round(balance * loan.rate / 12, 2), 2)
            if month > 0 and not behind and draw > 0.975:
                loan.closed, loan.prepaid = month, loan.prepaid + balance
                return
            extra = round(balance / 10) if month > 0 and not behind and draw > 0.95 else 0
            balance, behind, loan.prepaid = round(balance - extra, 2), 0, loan.prepaid + extra
        if month >= 0:
            loan.rows[month] = (balance, behind)


def truth(loans):
    states = Counter(min(loan.days_late(month) // 30, 3) for loan in loans for month in loan.rows)
    return {
        "balance": round(sum(loan.rows[MONTHS - 1][0] for loan in loans if loan.closed is None), 2),
        "loan_months": [states[months] for months in range(4)],
        "charged_off": sum(loan.charged_off > 0 for loan in loans),
        "repaid": sum(loan.closed is not None and not loan.charged_off for loan in loans),
        "net_loss": round(sum(loan.charged_off - sum(loan.recoveries.values()) for loan in loans), 2),
    }


def found(book):
    """The same figures from a book."""
    loans, panel = book["loans"], book["panel"]
    return {
        "balance": round(loans.filter(c("standing").is_in(["live", "carried"]))["balance"].sum(), 2),
        "loan_months": [len(panel.filter(state=state)) for state in ("current", "dpd30", "dpd60", "dpd90")],
        "charged_off": len(loans.filter(state="liquidated")),
        "repaid": len(loans.filter(c("state").is_in(["prepaid", "matured"]))),
        "net_loss": round(loans["net_loss"].sum(), 2),
    }


def workbook(sheets):
    book, data = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(data)
    return data.getvalue()


def _open_in(loans, month):
    return [loan for loan in loans if month in loan.rows]


def building_society(folder, seed=0):
    """Semicolons, decimal commas and days first. Products head groups with subtotals, lateness is a due date, and
    write-offs and recoveries each have a file, under other headings."""
    loans = simulate(
        {"Residential Mortgage": (150_000, 0.04, 300), "Buy to Let": (90_000, 0.05, 240)}, seed=seed
    )

    def money(amount):
        return f"{amount:,.2f}".translate(str.maketrans(",.", ".,"))

    def key(loan):
        return [f"{7000 + loan.number // 2:06d}", str(loan.number % 2 + 1)]

    files = {}
    for month in range(MONTHS):
        rows = [
            ["Example Building Society"],
            [f"Printed {day_in(month + 1, 3):%d/%m/%Y}", "", f"Balances as at {day_in(month):%d %B %Y}"],
            [
                "A/c No",
                "Part",
                "Completion Date",
                "Advance Amount",
                "Term (yrs)",
                "Int Rate %",
                "Capital O/S (£)",
                "Next Pmt Due",
            ],
        ]
        for product in ("Residential Mortgage", "Buy to Let"):
            group = [loan for loan in _open_in(loans, month) if loan.product == product]
            rows.append([f"Product: {product}"])
            for loan in group:
                terms = [
                    f"{day_in(loan.made, 14):%d/%m/%Y}",
                    money(loan.lent),
                    loan.term // 12,
                    f"{100 * loan.rate:g}".replace(".", ","),
                ]
                rows.append(
                    [*key(loan), *terms, money(loan.rows[month][0]), f"{loan.due_date(month):%d/%m/%Y}"]
                )
            rows.append(
                [f"Total for {product}", *[""] * 5, money(sum(loan.rows[month][0] for loan in group)), ""]
            )
        files[f"extract ({month + 1}).csv"] = delimited(rows, ";", "\r\n").encode("cp1252")
    lost = [loan for loan in loans if loan.charged_off]
    written = [
        [int(key(n)[0]), key(n)[1], f"{day_in(n.closed, 20):%d/%m/%Y}", money(n.charged_off)] for n in lost
    ]
    back = [
        [f"{day_in(m, 9):%d/%m/%Y}", *key(n), money(-amount)]
        for n in lost
        for m, amount in n.recoveries.items()
    ]
    files["Write-offs 2024.csv"] = delimited(
        [["Account", "Part", "Write-off Date", "Amount Written Off"], *written], ";"
    )
    files["Recoveries 2024.csv"] = delimited([["Posting Date", "A/c No", "Part", "Recovered"], *back], ";")
    write(folder, files)
    return loans


def finance_company(folder, seed=0):
    """One pipe-separated history under a database's headings. Rates are for a month, closed loans stay listed, and
    their losses are totals to date."""
    loans = simulate({"Motor": (12_000, 0.18, 48)}, seed=seed)
    head = "SNAPDT CONTRACTNO BOOKING_DT AMT_FINANCED TENOR INTRATE EMI PRINBAL DPD LOANSTATUS WRITEOFF_AMT RECOVERIES"
    rows = [head.split()]
    for month in range(MONTHS):
        for loan in loans:
            terms = [
                f"{day_in(loan.made, 14):%Y%m%d}",
                loan.lent,
                loan.term,
                round(100 * loan.rate / 12, 6),
                loan.instalment,
            ]
            if month in loan.rows:
                now = [loan.rows[month][0], loan.days_late(month), "Active", 0, 0]
            elif loan.closed is not None and month >= loan.closed:
                back = round(sum(amount for when, amount in loan.recoveries.items() if when <= month), 2)
                now = [0, 0, "Written Off" if loan.charged_off else "Closed", loan.charged_off, back]
            else:
                continue
            rows.append([f"{day_in(month):%Y%m%d}", f"MF{loan.number:05d}", *terms, *now])
    write(folder, {"LOAN_HIST.txt": delimited(rows, "|")})
    return loans


def community_lender(folder, seed=0):
    """One workbook, with its months across the columns and a signed ledger of losses on another sheet."""
    loans = simulate({"Personal": (5_000, 0.12, 36)}, seed=seed)
    months = [f"{day_in(month):%b-%y}" for month in range(MONTHS)]
    rows = [
        [
            "Loan #",
            "Date Opened",
            "Loan Amount",
            "Term",
            "APR",
            *(f"{m} {what}" for m in months for what in ("Balance", "Days Late")),
        ]
    ]
    ledger = defaultdict(list)
    for loan in loans:
        cells = [
            [loan.rows[m][0], loan.days_late(m)] if m in loan.rows else [None, None] for m in range(MONTHS)
        ]
        rows.append(
            [
                500 + loan.number,
                day_in(loan.made, 14),
                loan.lent,
                loan.term,
                loan.rate,
                *(x for pair in cells for x in pair),
            ]
        )
        if loan.charged_off:
            ledger[loan.closed].append([day_in(loan.closed, 28), 500 + loan.number, loan.charged_off])
        for month, amount in loan.recoveries.items():
            ledger[month].append([day_in(month, 5), 500 + loan.number, -amount])
    entries = [["Date", "Loan #", "Amount"], *(row for month in sorted(ledger) for row in ledger[month])]
    write(folder, {"portfolio.xlsx": workbook({"Loans": rows, "Charge-offs and recoveries": entries})})
    return loans


def credit_union(folder, seed=0):
    """Products are numbers with a description beside them, and a third of the loans show no maturity date."""
    kinds = {
        "Used Auto": (15_000, 0.07, 60),
        "Signature": (5_000, 0.12, 36),
        "Home Equity": (40_000, 0.06, 120),
    }
    loans = simulate(kinds, seed=seed)
    head = ["Loan ID", "Loan Type", "Type Description", "Open Date", "Original Balance", "Balance", "Rate"]
    head += ["Payment", "Maturity Date", "Days DQ"]
    files = {}
    for month in range(MONTHS):
        rows = [
            [
                loan.number,
                list(kinds).index(loan.product) + 1,
                loan.product,
                f"{day_in(loan.made, 14):%m/%d/%Y}",
                loan.lent,
                loan.rows[month][0],
                f"{100 * loan.rate:.3f}%",
                loan.instalment,
                "--/--/----"
                if loan.product == "Signature"
                else f"{day_in(loan.made + loan.term, 14):%m/%d/%Y}",
                loan.days_late(month),
            ]
            for loan in _open_in(loans, month)
        ]
        files[f"Trial_{day_in(month):%m%d%Y}.csv"] = delimited([head, *rows])
    entries = [["Loan ID", "Post Date", "Tran Type", "Tran Amount"]]
    for loan in (loan for loan in loans if loan.charged_off):
        entries.append([loan.number, f"{day_in(loan.closed, 25):%m/%d/%Y}", "CHARGE OFF", loan.charged_off])
        entries += [
            [loan.number, f"{day_in(m, 9):%m/%d/%Y}", "RECOVERY", -x] for m, x in loan.recoveries.items()
        ]
    write(folder, files | {"ChargeOffs.csv": delimited(entries)})
    return loans


LENDERS = (building_society, finance_company, community_lender, credit_union)
