"""Quality rules, states, labels, features and pools."""
