"""The economy: published series, the market that each loan faces, and scenarios."""
