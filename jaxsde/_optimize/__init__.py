"""Maximise a function in a box. Knows nothing of SDEs."""
