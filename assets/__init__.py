"""Dagster assets, one module for each group. An asset reads, calls the library and returns."""
