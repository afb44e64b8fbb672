"""Numerical solvers, which know nothing of loans."""
