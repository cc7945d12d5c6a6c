"""Estimates that need no start: by least squares, and by a subspace method.

`record.py` puts the data in standard units, and `cva.py` estimates a system from them, with the
dead times of `lags.py`. `climbing.py` takes a system to a maximum of the likelihood, in the
coordinates of `general.py` or `modes.py`. `hopping.py` looks for a higher one, with the new modes
of `growing.py` and the truncations of `bases.py`. `values.py` turns systems into the parameters of
each kind of model, and `starts.py` gives those to a search.
"""
