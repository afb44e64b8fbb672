"""Limits that keep a damaged or hostile file from exhausting the machine. Real tapes are far below them."""

LINE_BYTES = 1 << 20
COLUMNS = 2_000
# A sheet may span this many cells however few of them are filled.
SPARSE_CELLS = 2_000_000
XML_DEPTH = 50
ARCHIVE_DEPTH = 6
ARCHIVE_MEMBERS = 20_000
# An archive may expand to this many times its size, or to the floor if that is more.
EXPANSION_RATIO = 200
EXPANSION_FLOOR = 100 << 20
