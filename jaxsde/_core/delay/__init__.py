"""Inputs that act later than they were recorded: u(t - τ) in place of u(t), for any real τ ≥ 0.

The inputs are known, so a delay adds no state. It changes two things that a filter is given:
`inputs.py` has the inputs at each row, for D, and `drive.py` what they add to the state in a step.
"""
