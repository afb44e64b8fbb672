"""The steps from tapes to report. `graph.STEPS` lists them; a notebook and Dagster both run that list."""
