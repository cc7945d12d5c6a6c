"""Estimates that need no start: by least squares, and by a subspace method.

`record.py` puts the data in standard units, and `cva.py` estimates a system from them. `general.py`
refines such a system with all its matrices free. `values.py` turns systems into the parameters of
each kind of model, and `starts.py` gives those to a search.
"""
