"""A lender's or servicer's own tape, read through the mapping in `book.toml`."""
