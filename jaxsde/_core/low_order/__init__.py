"""The traced likelihood of short series under a stationary model of one or two states.

`_filters/linear.py` calls `likelihood`. `canonical` reduces a system to a few numbers and gives its
transitions, and `recursion` is the Kalman filter with its adjoint.
"""
