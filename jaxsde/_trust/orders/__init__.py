"""The search of `find_model` among the orders of a system with inputs or several outputs.

`search.py` walks from order to order. Each kind of model is a `Family` (`family.py`) in a file of
its own, which says what its neighbours are and maximises its likelihood in NumPy. So trying an
order compiles nothing.
"""
