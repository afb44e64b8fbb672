"""The words by which lenders name their columns. A heading matches as a whole, never by part of a word."""

import re
import unicodedata
from functools import lru_cache

_SHORT_FORMS = {
    "account": "acct acc accnt",
    "amortisation": "amortization amort",
    "amount": "amt",
    "balance": "bal saldo solde",
    "charge off": "chargeoff chargeoffs chargedoff chgoff",
    "charge": "charged chg",
    "current": "cur curr",
    "customer": "cust client borrower obligor",
    "cut off": "cutoff",
    "date": "dt dte datum fecha",
    "days": "day",
    "days past due": "dpd",
    "delinquent": "delinq delq dlq dq del deliq delinquency",
    "description": "desc",
    "end": "ending",
    "frequency": "freq",
    "id": "identifier",
    "instalment": "installment emi instalments installments",
    "interest": "int",
    "limit": "lmt lim",
    "loan": "ln",
    "maturity": "mat matures",
    "member": "mbr",
    "months": "mths mos mo",
    "month": "mth",
    "next": "nxt",
    "number": "no num nbr nr",
    "off": "offs",
    "original": "orig",
    "outstanding": "os outs",
    "payment": "pmt pymt pymnt repayment",
    "percent": "pct percentage",
    "principal": "prin princ prncp",
    "product": "prod",
    "recovery": "recoveries recovered",
    "reference": "ref",
    "report": "reporting rpt",
    "scheduled": "sched",
    "sequence": "seq",
    "status": "stat sts",
    "suffix": "sfx",
    "transaction": "txn tran trans",
    "write off": "writeoff writeoffs writtenoff",
    "write": "written",
    "years": "yrs",
}
_LONG_FORMS = {short: long for long, shorts in _SHORT_FORMS.items() for short in shorts.split()}
_UNITS = {
    "usd",
    "eur",
    "gbp",
    "cad",
    "aud",
    "percent",
    "of",
    "the",
    "in",
    "000",
    "000s",
    "thousands",
    "cents",
}
_FILLERS = {
    "loan",
    "account",
    "contract",
    "agreement",
    "facility",
    "amount",
    "code",
    "number",
    "flag",
    "indicator",
}

_ID = "( (id|number|reference|key|code))"
_LATE = "(late|past due|overdue|delinquent|arrears|behind)"
_NOW = "(current|outstanding|closing|end|month end|period end|unpaid|remaining)"
_WRITE_OFF = "(gross |principal )?(charge|write) off( principal| balance)?"
_SO_FAR = "(cumulative |total |ltd )?"
# For each field, its headings from the likeliest down.
_HEADINGS = {
    "loan_id": (
        f"(loan|contract|agreement|facility|note|credit|mortgage)( account)?{_ID}",
        f"(account|asset|card){_ID}|loan|contract|agreement|account|facility",
        "(unique )?(id|reference)|(vertrags?|darlehens?|kredit|konto) ?(number|nummer)",
        f"(member|customer){_ID}|member",
    ),
    "suffix": (f"((loan|account) )?(suffix|sequence|sub|sub account|part|tranche){_ID}?",),
    "month": (
        "(report )?(period|month) end( date)?|report end date",
        "(report|cut off|as|as at|snapshot|extract|position|business|process|processing|data|balance)"
        "( date| month| period)|as|as at|cut off|snapshot|stichtag",
        "month|period|year month|yyyymm|months balance|monthly report period|date",
    ),
    "year": ("(report )?year",),
    "balance": (
        f"(report period )?({_NOW} actual|actual {_NOW}) (principal )?(balance|upb)",
        f"({_NOW} )*(principal( balance| outstanding)?|upb|capital( balance| outstanding))|restschuld",
        f"({_NOW} )+(book |ledger )?balance|balance (outstanding|owing|owed)|outstanding",
        "(book |ledger )?balance",
    ),
    "days_late": (f"(current )?(days {_LATE}|{_LATE} days)|verzugstage",),
    "months_late": (f"(current )?((months|payments|instalment|cycles) {_LATE}|{_LATE} months)|mia",),
    "next_due_date": (
        "next (payment |instalment )?due( date)?|(oldest|earliest) (unpaid )?due date",
        "(payment )?due date",
    ),
    "status": (
        "(current )?(payment|delinquent|arrears|performance) (status|bucket|band|category)|(aging|"
        "ageing)( bucket)?|bucket",
        "(current )?status( description)?",
    ),
    "exit": (
        "(liquidation( prepayment)?|zero balance|exit|termination|closure|close|closed|closing) (code|reason|type)",
        "closure|exit|reason closed",
    ),
    "net_loss": (f"{_SO_FAR}(net|reali[sz]ed) loss( to trust)?", "loss"),
    "charged_off": (f"{_SO_FAR}{_WRITE_OFF}( to date)?",),
    "recovered": (f"{_SO_FAR}recovery( to date)?",),
    "rate": (
        "(current|report period) (interest |note )?rate",
        "(annual |monthly |nominal )?(interest |note |coupon )?rate( (per |a )?(month|annum|year)| "
        "monthly| p ?[am])?|coupon|zinssatz",
        "apr",
    ),
    "instalment": (
        "(total )?(scheduled )?(principal (and )?interest|p (and )?i)( payment| due)?",
        "((monthly|scheduled|regular|contractual|current) )*(instalment|payment)",
        "minimum payment",
    ),
    "arrears": (f"{_LATE}( balance)?|total arrears",),
    "paid": ("paid|(payment )?received",),
    "maturity_month": ("(current |final )?maturity( date| month)?|final payment date",),
    "product": (
        "product( type| name| description| group)?|produkt",
        "(loan|account|facility|credit) (type|category|class)( description)?|type( description)?",
    ),
    "rate_index": ("(rate )?index( name| code| type)?",),
    "margin": ("(rate |index )?margin",),
    "next_reset_month": ("next (rate )?(change|reset|adjustment)( date)?",),
    "reset_months": ("(rate )?(change|reset|adjustment) (frequency|interval|months)",),
    "periodic_cap": ("(periodic|change|adjustment) cap",),
    "lifetime_cap": ("life(time)? cap",),
    "rate_ceiling": ("(maximum|ceiling) rate|(rate )?ceiling",),
    "rate_floor": ("(minimum|floor) rate|(rate )?floor",),
    "max_balance": ("(credit |line )?limit( balance)?|credit line",),
    "origination_month": (
        "(origination|original|open|opened|issue|issued|start|funding|funded|disbursement|disbursal|disbursed|"
        "drawdown|completion|advance|booking|note) (date|month|on)|date (opened|originated|funded|disbursed|issued)",
        "(loan|contract|agreement) date|originated|opened|disbursed|completed",
    ),
    "first_payment_month": ("first (payment|instalment)( due)?( date)?",),
    "original_balance": (
        "original (loan )?(principal )?(amount|balance|principal|upb|advance)",
        "loan amount|(amount|principal) (financed|lent|advanced|disbursed|funded)|"
        "(financed|disbursed|funded|advance) amount|advanced|disbursed",
    ),
    "original_rate": ("original (interest |note )?rate",),
    "term": ("(original )?(term|tenor|tenure|duration)( months| years)?|laufzeit",),
    "amortisation_term": ("(original )?amortisation( term| period)?( months| years)?",),
    "payment_frequency": ("((payment|instalment|pay) )?frequency",),
    "repayment": ("(payment|amortisation) (type|method)",),
    "score": ("(original )?(fico|credit|bureau|beacon)( score)?|score",),
    "ltv": ("(original )?(ltv|loan to value)( ratio)?",),
    "dti": ("(original )?(dti|debt to income)( ratio)?",),
    "income": ("(annual |gross )*income",),
    "inquiries": (r"inquiries( \d+ m)?",),
    "grade": ("(risk |credit )?(grade|tier)|risk (class|band|rating)",),
    "region": ("(property )?(state|region)",),
    "purpose": ("purpose",),
    "channel": ("(sales |origination )?channel",),
    "seller": ("(seller|originator|lender)( name)?",),
    "branch": (f"(branch|office|company|entity|institution)( name)?{_ID}?",),
    "currency": ("currency|ccy",),
    "modified": ("modified|restructured",),
    "forbearance": ("forbearance",),
    "watch": ("watch ?list( flag)?",),
}
_EVENT_HEADINGS = {
    "date": (
        "(transaction|posting|post|posted|effective|event|entry|value) date|date|posted",
        "((charge|write) off|recovery) date|date ((charge|write) off|recovery)|month|period",
    ),
    "kind": ("(transaction |event |entry )?(type|kind|code|description)|event|transaction|action",),
    "charge_off": (_WRITE_OFF,),
    "recovery": ("recovery",),
    "amount": ("principal", "(transaction |net )?amount|value"),
}
_WORDS = {
    word
    for patterns in (*_HEADINGS.values(), *_EVENT_HEADINGS.values())
    for word in re.findall("[a-z]{2,}", " ".join(patterns))
} | {*_LONG_FORMS, *_UNITS, *_FILLERS}


def _split(run: str) -> list[str] | None:
    """Known words that make up the whole of a run of letters, such as CURRBAL."""
    if not run or run in _WORDS:
        return [run] if run else []
    for end in range(min(len(run), 14) - 1, 1, -1):
        if run[:end] in _WORDS and (rest := _split(run[end:])) is not None:
            return [run[:end], *rest]
    return None


@lru_cache(maxsize=10_000)
def words(text: str) -> tuple[str, ...]:
    """A heading's words in lower case, with its short forms written out."""
    text = unicodedata.normalize("NFKC", text[:200]).replace("#", " number ").replace("&", " and ")
    text = re.sub(r"(?i)\bo/s\b", "outstanding", re.sub(r"(?i)\ba/c\b", "account", text))
    runs = re.findall(
        r"000s|\d+|[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", text).lower()
    )
    found = (word for run in runs for word in (len(run) <= 30 and _split(run)) or [run])
    return tuple(" ".join(_LONG_FORMS.get(word, word) for word in found).split())


def rank(heading: str, field: str) -> int | None:
    """How well a heading names a field, from 0 for the best. None if it does not."""
    full = [word for word in words(heading) if word not in _UNITS]
    forms = {" ".join(full), " ".join(word for word in full if word != "code")}
    # Without its first word, a "Contract date" would date the report.
    if field not in ("loan_id", "suffix", "month"):
        forms.add(" ".join(word for word in full if word not in _FILLERS))
    patterns = _HEADINGS.get(field) or _EVENT_HEADINGS[field]
    return next(
        (n for n, pattern in enumerate(patterns) if any(re.fullmatch(pattern, form) for form in forms)), None
    )


TAPE_FIELDS = tuple(_HEADINGS)


def is_known(heading: str) -> bool:
    return any(rank(heading, field) is not None for field in (*_HEADINGS, *_EVENT_HEADINGS))
