"""The inputs of the pool models, and which of them are kept or dropped together."""

from rollrate.features.pools import MEANS, SHARES, SPREADS, share_name
from rollrate.models.learning.design import Design

FIELDS = (
    *MEANS,
    *(share_name(field, value) for field, values in SHARES.items() for value in values),
    *(f"{name}_std" for name in SPREADS),
)
GROUP_OF = (
    {name: name for name in FIELDS}
    | {share_name(field, value): field for field, values in SHARES.items() for value in values}
    | dict.fromkeys(("month_sin", "month_cos"), "season")
)


def input_groups(design: Design) -> dict[str, list[int]]:
    """The design's columns for each input. A category's shares are one input, and so is the season."""
    groups: dict[str, list[int]] = {}
    for field, columns in design.groups.items():
        groups.setdefault(GROUP_OF.get(field, field), []).extend(columns)
    return groups
