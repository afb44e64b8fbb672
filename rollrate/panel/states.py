"""The states that a loan can be in, in the one order used everywhere."""

LIVE = ("current", "dpd30", "dpd60", "dpd90")
ABSORBING = ("prepaid", "liquidated")
CHAIN = LIVE + ABSORBING
"""The states of a transition matrix. A move to any other is censored."""
EXITS = ("prepaid", "matured", "liquidated", "removed")
DEFAULTED = ("dpd90", "liquidated")
OUTCOMES = ("performing", "arrears", "default", "prepaid")
