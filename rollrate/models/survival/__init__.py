"""Survival analysis, with default and payoff as competing risks."""
