"""One spelling for places, shared by loans and macro series: US, US-CA, UK, UKI, NL, NL3."""

import re

_STATES = {
    "Northeast": "CT09 ME23 MA25 NH33 RI44 VT50 NJ34 NY36 PA42",
    "Midwest": "IL17 IN18 MI26 OH39 WI55 IA19 KS20 MN27 MO29 NE31 ND38 SD46",
    "South": "DE10 DC11 FL12 GA13 MD24 NC37 SC45 VA51 WV54 AL01 KY21 MS28 TN47 AR05 LA22 OK40 TX48",
    "West": "AZ04 CO08 ID16 MT30 NV32 NM35 UT49 WY56 AK02 CA06 HI15 OR41 WA53",
    "Territories": "PR72 GU66 VI78",
}
CENSUS_REGIONS = {state[:2]: region for region, states in _STATES.items() for state in states.split()}
STATES_BY_FIPS = {state[2:]: state[:2] for states in _STATES.values() for state in states.split()}

UK_AREAS = {f"E1200000{number}": f"UK{letter}" for number, letter in enumerate("CDEFGHIJK", 1)} | {
    "W92000004": "UKL",
    "S92000003": "UKM",
    "N92000001": "UKN",
    "N92000002": "UKN",
    "K02000001": "UK",
}
_COUNTRY_OF_CURRENCY = {"USD": "US", "GBP": "UK"}


def places(region: str | None, currency: str | None) -> tuple[str | None, str | None]:
    """The region and the country whose series apply to a loan."""
    country = _COUNTRY_OF_CURRENCY.get(currency or "")
    if region in CENSUS_REGIONS and currency in ("USD", None):
        return f"US-{region}", "US"
    # NUTS has its own codes for two countries, and fills an unknown region with Z.
    nuts = re.sub("^EL", "GR", re.sub("^(TL|GB)", "UK", region or ""))
    if re.fullmatch("[A-Z]{2}Z{1,3}", nuts):
        return None, nuts[:2]
    if re.fullmatch(
        r"UK[C-N][0-9A-Z]{0,2}|[A-Z]{2}[0-9][0-9A-Z]{0,2}|(DE|FR|IT)[A-Y]([0-9][0-9A-Z]?)?", nuts
    ):
        return nuts[:3], nuts[:2]
    return None, country or (nuts if re.fullmatch("[A-Z]{2}", nuts) else None)


def broad_region(region: str | None, currency: str | None) -> str | None:
    """In the US the Census region, and elsewhere NUTS level 1 or the tape's own name."""
    place, country = places(region, currency)
    return CENSUS_REGIONS.get(place[3:], region) if place and country == "US" else place or region
