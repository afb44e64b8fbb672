"""What a lender's codes mean, where their words leave no doubt. None is "not clear"."""

import re
from collections.abc import Mapping

_WRITTEN_OFF = "(charged?|chg|writ(e|ten)) ?offs?|c o|w o"
_STATUSES = {
    "current": "current|performing|up to date|utd|good standing|not (late|delinquent|past due)|(in )?grace( period)?",
    "open": "active|open|live|late|delinquent|(in )?arrears|past due|overdue|bankrupt(cy)?|forbearance|collections?",
    "dpd90": "(in )?default(ed)?|non ?accrual|non ?performing|npl|(in )?foreclosure|reposs?ess(ed|ion)|repo|reo",
    "prepaid": (
        "(paid|pay) ?(off|out)|paid in full|fully (re)?paid|pif|redeemed|repaid|prepaid|refinanced|early "
        "settlement"
    ),
    "ended": "paid|closed|settled",
    "matured": "matured",
    "liquidated": f"{_WRITTEN_OFF}|co|wo|liq|liquidated|foreclosed|short sale|bad debt",
    "removed": "transferred( out)?|repurchased",
}
_EVENTS = {
    "charge_off": f"(full |principal )?({_WRITTEN_OFF}|co|wo)( principal)?",
    "write_down": f"writ(e|ten) ?downs?|partial ({_WRITTEN_OFF})",
    "recovery": f"(({_WRITTEN_OFF}|bad debt) )?recover(y|ies|ed)( payment| received)?",
    "reversal": f"(({_WRITTEN_OFF}) )?revers(al|ed)|reversal of ({_WRITTEN_OFF})|reinstate(d|ment)|write ?back",
    "payoff": _STATUSES["prepaid"],
    "sale": "loan sale|transfer(red)? out",
    "none": "(regular |loan )?payment|interest( accrual)?|(late )?fee|disbursement|advance",
}
_REPAYMENTS = {
    "annuity": "annuity|amorti[sz]ing|repayment|level( payment)?|(capital|principal|p) (and )?(interest|i)",
    "linear": "linear|equal principal|straight line",
    "interest_only": "interest only|io|bullet",
    "balloon": "(bullet )?balloon",
}
# The first that is found wins, so that a home equity line is no card and a business mortgage is commercial.
_CLASSES = {
    "home_equity": "heloc|home equity|(2nd|second|junior) (mortgage|mtg|lien|charge)",
    "card": "cards?|visa|mastercard|overdraft",
    "commercial": "commercial|business|cre|sme|mbl|multifamily",
    "auto": "auto(mobile)?s?|cars?|vehicles?|trucks?|motor(cycle)?s?|boats?|rv",
    "mortgage": "mortgages?|mtg|residential|real estate|home loans?|buy to let|btl",
    "consumer": "personal|unsecured|signature|consumer|share secured|student|education|payday|salary|consolidation",
}
_TERM_WORDS = {"fixed", "term", "closed", "loan", "loans", "mortgage", "mtg"}
_LINE_WORDS = {"heloc", "line", "lines", "loc", "revolving", "open"}
_LATE = r"(days?|d|dpd|past|due|late|delinquent|overdue|in|arrears|behind|bucket)"
_MONTHS = r"(m|mths?|months?|payments?|cycles?)"
_BUCKETS = ("current", "dpd30", "dpd60", "dpd90")


def _plain(code: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", code.lower()))


def _whole(code: str, patterns: Mapping[str, str]) -> str | None:
    return next((name for name, pattern in patterns.items() if re.fullmatch(pattern, code)), None)


def status(code: str) -> str | None:
    """A state; `open` for a loan that may be late by any amount; or `ended`, for one that may or may not be repaid."""
    plain = _plain(code)
    return (
        _whole(plain, _STATUSES) or _whole(re.sub("^closed | closed$", "", plain), _STATUSES) or _bucket(code)
    )


def _bucket(code: str) -> str | None:
    """The state of a band such as "31-60 days" or "3M+", unless it spans two. Its top day is given the benefit."""
    text = re.sub(r"(?<=\d)(?=[a-z])|(?<=[a-z])(?=\d)|[()_]", " ", code.lower())
    text = re.sub(r"\b(over|above|more than)\b|>=?", ">", re.sub(r"\b(or more|and over|plus)\b", "+", text))
    text = re.sub(r"\b(under|less than)\b|<=?", "0-", re.sub(r"\bto\b|–", "-", text))
    text, in_months = re.subn(rf"\b{_MONTHS}\b", "", text)
    found = re.fullmatch(r"(>?)(\d{1,3})(?:-(\d{1,3}))?(\+?)", re.sub(rf"\b{_LATE}\b|\s", "", text))
    if not found:
        return None
    above, low, high, plus = found[1], int(found[2]), int(found[3] or found[2]), found[4]
    if in_months:
        low, high = 30 * low, 30 * high + 1
    elif not found[3] and (low % 30 > 1 or low == 1 or (not low and code.strip() == "0")):
        return None
    first = min(low // 30, 3)
    last = 3 if above or plus else min(max(high - 1, low) // 30, 3)
    return _BUCKETS[first] if first == last else None


def event(code: str) -> str | None:
    return _whole(_plain(code), _EVENTS)


def events_named(name: str) -> set[str]:
    """Whether a file's name or title speaks of charge-offs, of recoveries, or of both."""
    found = {"charge_off": f"{_WRITTEN_OFF}|losses", "recovery": "recover(y|ies)"}
    return {kind for kind, pattern in found.items() if re.search(rf"\b({pattern})\b", _plain(name))}


def repayment(code: str) -> str | None:
    return _whole(_plain(code), _REPAYMENTS)


def names_a_term_loan(code: str) -> bool:
    """Whether a home equity product's words rule out a line of credit."""
    words = set(_plain(code).split())
    return bool(words & _TERM_WORDS) and not words & _LINE_WORDS


def lending_class(code: str) -> str | None:
    return next(
        (name for name, found in _CLASSES.items() if re.search(rf"\b({found})\b", _plain(code))), None
    )
