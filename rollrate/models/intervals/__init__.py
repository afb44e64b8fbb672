"""Logits for default and payoff in each two years of a loan's life, joined as competing risks."""
