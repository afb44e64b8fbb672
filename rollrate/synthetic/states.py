"""The states of a loan. The first six are the outcomes of the true model, in the order of its columns."""

STATES = ("current", "dpd30", "dpd60", "dpd90", "prepaid", "liquidated", "matured", "removed")
CURRENT, DPD30, DPD60, DPD90, PREPAID, LIQUIDATED, MATURED, REMOVED = range(len(STATES))

PROBABILITIES = tuple(f"p_{state}" for state in STATES[:MATURED])
