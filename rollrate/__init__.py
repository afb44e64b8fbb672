"""Loan tapes in; an audited panel, roll rates and loss distributions out."""
