"""The state-space core. Knows nothing of fitting."""
