"""Estimates that need no start: by least squares, and by a subspace method.

`record.py` puts the data in standard units, and `cva.py` estimates a system from them, with the
dead times of `lags.py`. `climbing.py` takes such a system to a maximum of the likelihood: any system
in `general.py`, which `growing.py` gives new modes to try, and a structure's modes in `modes.py`.
`values.py` turns systems into the parameters of each kind of model, and `starts.py` gives those to
a search.
"""
