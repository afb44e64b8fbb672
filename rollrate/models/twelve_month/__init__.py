"""Twelve-month models: the chances of performing, arrears, default and prepayment."""
