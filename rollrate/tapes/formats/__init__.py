"""From a file's bytes to cells and values, whoever published it."""
