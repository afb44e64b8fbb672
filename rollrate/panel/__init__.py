"""The audited panel: quality rules, states, schedules and labels."""
