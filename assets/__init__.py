"""The library's steps as Dagster assets."""
