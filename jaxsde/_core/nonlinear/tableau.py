"""The coefficients of the explicit Runge–Kutta pair of orders 5 and 4 in

    J. R. Dormand and P. J. Prince (1980), "A family of embedded Runge-Kutta formulae",
    Journal of Computational and Applied Mathematics 6(1), 19-26.

`moment_equations.py` steps with them, and `adjoint.py` differentiates those steps.
"""

import numpy as np

# Butcher's tableau. The last row holds the weights of the solution of order 5.
TABLEAU = np.array([
    [0, 0, 0, 0, 0, 0, 0],
    [1 / 5, 0, 0, 0, 0, 0, 0],
    [3 / 40, 9 / 40, 0, 0, 0, 0, 0],
    [44 / 45, -56 / 15, 32 / 9, 0, 0, 0, 0],
    [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0, 0],
    [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0, 0],
    [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84, 0],
])  # fmt: skip
# The difference between the weights of the two orders.
ERROR_WEIGHTS = np.array(
    [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40]
)
# The stages that the solution needs. The seventh only estimates the error.
N_STAGES = 6
