"""The ready-made methods, one to a file."""
