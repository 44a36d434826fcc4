"""From bytes to named cells: compression, encodings, tables, numbers and dates."""
