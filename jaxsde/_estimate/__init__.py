"""Estimators, which join the core and the optimisers."""
