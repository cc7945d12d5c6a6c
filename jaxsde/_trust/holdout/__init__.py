"""Judge a model by how well it predicts samples that it has not seen.

The public `validate` is in `validation.py` and `backtest` in `backtesting.py`. Both take their
predictions from `ahead.py`, which leaves a linear model to `linear.py` and any other to
`stepped.py`. `input_check.py` tests whether the errors depend on the inputs.
"""
