"""Draft a `book.toml` from a lender's files: their headings, and the values under them."""
