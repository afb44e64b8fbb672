"""Loan-level cash flows, by expected values and by simulated paths."""
