"""Working out the layout of a table, and saying what it is."""
