"""Which elements of each known XML document are its records, and the heading that each value gets."""

from dataclasses import dataclass, field

# The elements that hold a value in ISO 20022, where a choice with a no-data code wraps nearly every one.
_WRAPPERS = {"Val", "Amt", "Dt", "Cd", "Rate", "Nb", "Ind"}


@dataclass(frozen=True)
class XmlTable:
    within: str
    """An element near the top that marks the document."""
    scopes: tuple[str, ...]
    """A record is the last of these elements. It also gets the values that the others gave before it."""
    paths: dict[str, str] = field(default_factory=dict)
    """The end of a value's path, and its heading. With none, a record's own elements are its headings."""
    suffix: str = ""
    refused: dict[str, str] = field(default_factory=dict)
    """Elements that mean the file cannot be read, and why."""
    only: tuple[str, str] | None = None
    """An element, and the one kind of exposure that may be inside it."""

    def heading(self, path: tuple[str, ...]) -> str | None:
        if not self.paths:
            return path[-1] if path[-2:-1] == self.scopes else None
        while path and path[-1] in _WRAPPERS:
            path = path[:-1]
        return next(filter(None, (self.paths.get("/".join(path[-steps:])) for steps in (2, 1))), None)


_REPORT = "ScrtstnNonAsstBckdComrclPprUndrlygXpsrRpt"
_ANNEX_2 = {
    "OrgnlUndrlygXpsrIdr": "RREL2",
    "NewUndrlygXpsrIdr": "RREL3",
    "CutOffDt": "RREL6",
    "MplyntSts": "RREL13",
    "PmryOblgrIncm/IncmVal": "RREL16",
    "PmryOblgrIncm/Vrfctn": "RREL19",
    "ScndryOblgrIncm/IncmVal": "RREL20",
    "OrgtnDt": "RREL23",
    "MtrtyDt": "RREL24",
    "OrgnlTerm": "RREL25",
    "OrgtnChanl": "RREL26",
    "Purp": "RREL27",
    "OrgnlPrncplBal": "RREL29",
    "CurPrncplBal": "RREL30",
    "AmtstnTp": "RREL35",
    "SchdldPmtFrqcy": "RREL37",
    "PmtDue": "RREL39",
    "IntrstRateDtls/Tp": "RREL42",
    "CurRate": "RREL43",
    "RstrgDt": "RREL65",
    "ArrearsBal": "RREL67",
    "NbOfDaysInArrears": "RREL68",
    "AcctSts": "RREL69",
    "GrssDflt": "RREL71",
    "DtOfDflt": "RREL72",
    "AllctdLoss": "RREL73",
    "Orgtr/Nm": "RREL82",
    "CurPrncplBal/Ccy": "RREL28",
}
_COLLATERAL = {
    "CutOffDt": "Pool_Cutoff_Date",
    "NewUndrlygXpsrIdr": "RREC2",
    "CollIdr/OrgnlIdr": "RREC3",
    "CollIdr/NewIdr": "RREC4",
    "TrtrlUnitClssfctn": "RREC6",
    "OccpncyTp": "RREC7",
    "PrprtyTp": "RREC9",
    "CurInf/LnToVal": "RREC12",
    "CurInf/ValtnAmt": "RREC13",
    "CurInf/ValtnDt": "RREC15",
    "InfAtOrgtn/LnToVal": "RREC16",
    "InfAtOrgtn/ValtnAmt": "RREC17",
    "InfAtOrgtn/ValtnDt": "RREC19",
}
_CANCELS = {"Cxl": "cancels an earlier report. Move both out of the folder, and add the corrected report."}

DOCUMENTS = (
    (
        XmlTable(
            _REPORT,
            ("ScrtstnRpt", "UndrlygXpsrRcrd"),
            _ANNEX_2,
            "/loans",
            _CANCELS,
            ("UndrlygXpsrData", "ResdtlRealEsttLn"),
        ),
        XmlTable(_REPORT, ("ScrtstnRpt", "UndrlygXpsrRcrd", "Coll"), _COLLATERAL, "/collateral"),
    ),
    (XmlTable("assetData", ("assets",)),),
)
