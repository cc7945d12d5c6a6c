"""A fit in words, tables and pictures."""
