"""Markov chains: roll rates, their tests and their long-run outcomes."""
