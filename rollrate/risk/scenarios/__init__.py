"""Macro scenarios: where they come from, and how they join a book's history."""
