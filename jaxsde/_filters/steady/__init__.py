"""The exact likelihood of evenly sampled records from the steady-state filter, in NumPy.

It serves the search of large models, for which it compiles nothing and costs d² a sample. `runs.py`
lays out the data, `form.py` solves for the filter, `likelihood.py` runs it forward and backward,
and `information.py` gives the information matrix. `evaluator.py` offers all that to a fit.
"""
