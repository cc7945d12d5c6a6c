"""How a linear model responds to its inputs and its noise, with the uncertainty of a fit.

`plant.py` computes each response of one set of matrices, and `zeros.py` its zeros. `bands.py`
turns any such function into a confidence band. `curves.py` and `roots.py` hold the public
functions. All of it runs in NumPy, but for one small program from parameters to matrices.
"""
