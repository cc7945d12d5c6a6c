"""Tiny matrices and native loops. Knows nothing of models."""
