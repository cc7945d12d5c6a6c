"""How far to trust a fit: uncertainty, diagnostics and selection.

Uncertainty begins at `intervals.py`, `bootstrap.py`, `posterior.py` and `bounds.py`, diagnostics at
`diagnostics.py` and `events.py`, and selection at `selection.py` and `finding.py`. Forecasts of
a fit are in `forecasts.py`, and their scores on held-out data in `holdout/`. Users call these
through `jaxsde`, and the reports, the studies and the command line build on them.
"""
