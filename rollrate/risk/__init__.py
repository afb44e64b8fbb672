"""Cash flows and loss distributions."""
