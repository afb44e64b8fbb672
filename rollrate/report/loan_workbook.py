"""An explained loan as a workbook, whose live formulas lead from the models' chances to its allowance."""

import io
from typing import Any

from xlsxwriter import Workbook
from xlsxwriter.utility import xl_rowcol_to_cell

from rollrate.allowance.explanation import Explanation
from rollrate.allowance.worksheet import HEADING_ROW, TERMS_ROW, Formula, Worksheet
from rollrate.months import shift_month
from rollrate.panel.tables import PANEL
from rollrate.report.formats import show
from rollrate.report.workbook import SheetWriter

_ECL_NAMES = {"ecl_12m": "12-month ECL", "ecl_lifetime": "Lifetime ECL", "ecl_undiscounted": "Undiscounted"}
_FORMATS = {"money": "#,##0.00", "fraction": "0.0000%", "number": "0.000000"}
_RESULTS_ROW = TERMS_ROW + 3
_GUIDE = (
    "Blue figures are inputs, and black ones are formulas. Each scenario's sheet follows the loan month by month. "
    "Its chances of each move, its severity and its schedule come from the models and the contract. "
    "The chance of prepaid includes that of paying off at maturity."
)


def loan_workbook(book: str, explained: Explanation) -> bytes:
    buffer = io.BytesIO()
    with Workbook(buffer) as file:
        writer = _Writer(file)
        names = {name: f"{number} {name}"[:31] for number, name in enumerate(explained.sheets, 1)}
        writer.summary(book, explained, names)
        for scenario, sheet in explained.sheets.items():
            writer.scenario(names[scenario], sheet, explained)
        inputs = [(name, show(value)) for name, value in (explained.inputs | explained.sources).items()]
        writer.prose("Inputs", {"Input": 30, "Value or source": 110}, inputs)
        writer.table(PANEL, explained.history, "History")
    return buffer.getvalue()


class _Writer(SheetWriter):
    def __init__(self, file: Workbook) -> None:
        super().__init__(file)
        self.worked = {kind: file.add_format({"num_format": code}) for kind, code in _FORMATS.items()}
        self.given = {
            kind: file.add_format({"num_format": code, "font_color": "#0000ff"})
            for kind, code in (_FORMATS | {"count": "0"}).items()
        }
        self.label = file.add_format(
            {"bold": True, "text_wrap": True, "valign": "top", "bg_color": "#dde6f2"}
        )

    def put(self, sheet: Any, row: int, column: int, cell: Formula | float, kind: str = "money") -> None:
        if isinstance(cell, Formula):
            sheet.write_formula(row, column, f"={cell.text}", self.worked[kind], cell.value)
        else:
            sheet.write_number(row, column, cell, self.given[kind])

    def summary(self, book: str, explained: Explanation, names: dict[str, str]) -> None:
        sheet, loan = self.sheet("Allowance", {"Item": 34, "Value": 18}), explained.loan
        sheet.set_column(2, 4, 18)
        about = {
            "Book": book + " (synthetic)" * explained.synthetic,
            "Loan": loan["loan_id"],
            "Product": loan["product"],
            "Cut-off": show(explained.cut_off),
        }
        about |= {"State": loan["state"], "Reason for the stage": loan["reason"], "Method": loan["method"]}
        about |= {"Assumed": loan["assumed"] or "nothing"}
        for row, pair in enumerate(about.items(), 1):
            for column, text in enumerate(pair):
                self.cell(sheet, row, column, text, self.plain)

        first = row = len(about) + 3
        sheet.write_row(row - 1, 0, ["Scenario", "Weight", *_ECL_NAMES.values()], self.label)
        for scenario, own in explained.sheets.items():
            sheet.write_string(row, 0, scenario)
            self.put(sheet, row, 1, explained.weights[scenario], "fraction")
            for column, name in enumerate(_ECL_NAMES, 1):
                link = f"'{names[scenario]}'!{xl_rowcol_to_cell(_RESULTS_ROW, column)}"
                self.put(sheet, row, column + 1, Formula(link, own.results[name].value))
            row += 1
        sheet.write_string(row, 0, "Weighted")
        ecl = {}
        for (column, letter), name in zip(enumerate("CDE", 2), _ECL_NAMES, strict=True):
            total = f"SUMPRODUCT(B{first + 1}:B{row},{letter}{first + 1}:{letter}{row})"
            self.put(sheet, row, column, Formula(total, loan[name]))
            ecl[name] = f"{letter}{row + 1}"
        row += 1

        def line(label: str, cell: Formula | float, kind: str = "money") -> str:
            nonlocal row
            row += 1
            sheet.write_string(row, 0, label, self.label if label.startswith("Allowance") else self.plain)
            self.put(sheet, row, 1, cell, kind)
            return f"B{row + 1}"

        balance = line(
            "Balance", Formula(f"'{next(iter(names.values()))}'!B{TERMS_ROW + 1}", loan["balance"])
        )
        stage, lifetime = line("IFRS 9 stage", loan["stage"], "count"), ecl["ecl_lifetime"]
        ifrs9 = f"IF({stage}=1,{ecl['ecl_12m']},{lifetime})"
        cecl = lifetime if explained.settings.discounted else ecl["ecl_undiscounted"]
        if (own_figure := explained.assessment) and own_figure.amount is not None:
            cecl = ifrs9 = f"MIN({line('Assessed at', own_figure.amount)},{balance})"
        elif own_figure:
            value, costs = (
                line("Collateral", own_figure.collateral or 0.0),
                line("Costs of sale", own_figure.costs),
            )
            cecl = ifrs9 = f"MAX({balance}-MAX({value}-{costs},0),0)"
        elif explained.scale is not None:
            scale = line("Scale to the plain method's total", explained.scale, "number")
            cecl = f"MIN({scale}*(MAX({lifetime},0)+{balance}/10^9),{balance})"
            ifrs9 = f"{cecl}*IF({lifetime}>0,MEDIAN(0,{ifrs9}/{lifetime},1),1)"
        line("Allowance, CECL", Formula(cecl, loan["allowance_cecl"]))
        line("Allowance, IFRS 9", Formula(ifrs9, loan["allowance"]))
        sheet.merge_range(row + 2, 0, row + 4, 4, _GUIDE, self.wrapped)

    def scenario(self, name: str, own: Worksheet, explained: Explanation) -> None:
        sheet = self.file.add_worksheet(name)
        sheet.set_column(0, len(own.columns), 14)
        sheet.freeze_panes(HEADING_ROW + 1, 1)
        sheet.write_row(TERMS_ROW - 1, 1, list(own.terms), self.label)
        kinds = ("money", "money", "money", "fraction", "fraction", "count")
        for column, (value, kind) in enumerate(zip(own.terms.values(), kinds, strict=True), 1):
            self.put(sheet, TERMS_ROW, column, value, kind)
        sheet.write_row(_RESULTS_ROW - 1, 1, list(_ECL_NAMES.values()), self.label)
        for column, result in enumerate(_ECL_NAMES, 1):
            self.put(sheet, _RESULTS_ROW, column, own.results[result])
        sheet.write_row(HEADING_ROW, 0, ["Month", *own.columns], self.label)
        for row in (TERMS_ROW - 1, HEADING_ROW):
            sheet.set_row(row, 62)
        for month in range(own.months + 1):
            when = shift_month(explained.cut_off, month)
            sheet.write_datetime(HEADING_ROW + 1 + month, 0, when, self.formats["month"])
        for (month, heading), cell in own.cells.items():
            self.put(sheet, *own.place(month, heading), cell, own.columns[heading])
