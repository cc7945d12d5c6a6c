"""Drawn models and series, held to an exact oracle. `run.py` says how to run and extend them."""
