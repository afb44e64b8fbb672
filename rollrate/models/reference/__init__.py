"""What models borrow from the reference: levels by credibility, and responses to the economy."""
