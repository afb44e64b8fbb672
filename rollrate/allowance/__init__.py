"""Expected credit loss, its stages and its movement."""
