"""Find, recognise and parse files. Nothing outside this package knows a publisher."""
