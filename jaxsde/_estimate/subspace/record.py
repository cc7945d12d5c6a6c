"""The data in standard units, in which a step is 1 and each column has a variance of about 1."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsde._filters.steady.form import SystemArrays
from jaxsde._filters.steady.runs import Run

_SHORTEST_HEAD = 200  # rows; an empirical choice, since a shorter series shows little
_RIDGE = 1e-14  # on the correlations, so that outputs which repeat each other still have a factor


class StandardRecord(NamedTuple):
    """Runs of one step, and the units that they were taken from.

    Attributes:
        runs: their known columns are a 1 and the inputs. Any signals have been regressed out.
        y_root: a factor of the outputs' covariance. The runs' outputs are uncorrelated, which
            spares a search the narrow valleys of channels that nearly repeat each other.
    """

    runs: list[Run]
    step: float
    y_mean: Float[np.ndarray, " outputs"]
    y_root: Float[np.ndarray, "outputs outputs"]
    u_mean: Float[np.ndarray, " inputs"]
    u_sd: Float[np.ndarray, " inputs"]

    @classmethod
    def of(cls, runs: list[Run], n_inputs: int) -> "StandardRecord":
        """From runs whose first `n_inputs` known columns, after the 1, drive the states."""
        y = np.concatenate([run.y.reshape(run.n_rows, -1) for run in runs])
        known = np.concatenate([run.known.reshape(run.n_rows, -1) for run in runs])
        is_input = (np.arange(known.shape[1]) > 0) & (np.arange(known.shape[1]) <= n_inputs)
        sizes = _nonzero(np.sqrt((known**2).mean(axis=0)))
        coefficients = np.linalg.lstsq((known / sizes)[:, ~is_input], y)[0] / sizes[~is_input, None]
        residuals = y - known[:, ~is_input] @ coefficients
        y_sd = _nonzero(residuals.std(axis=0))
        correlation = (residuals / y_sd).T @ (residuals / y_sd) / len(y)
        y_root = y_sd[:, None] * np.linalg.cholesky(correlation + _RIDGE * np.eye(len(y_sd)))
        whitening = np.linalg.inv(y_root)
        u_mean = known[:, is_input].mean(axis=0)
        u_sd = _nonzero(known[:, is_input].std(axis=0))

        def standard(run: Run) -> Run:
            residual = run.y - run.known[:, :, ~is_input] @ coefficients
            u = (run.known[:, :, is_input] - u_mean) / u_sd
            return Run(
                1.0, residual @ whitening.T, np.concatenate([run.known[:, :, :1], u], axis=2)
            )

        return cls(list(map(standard, runs)), runs[0].step, coefficients[0], y_root, u_mean, u_sd)

    @property
    def n_outputs(self) -> int:
        return len(self.y_mean)

    @property
    def n_inputs(self) -> int:
        return len(self.u_sd)

    @property
    def n_rows(self) -> int:
        return sum(run.n_rows for run in self.runs)

    def head(self, n_rows: int) -> "StandardRecord":
        """The record with each series cut to its first rows, to leave about so many in all."""
        share = n_rows / self.n_rows
        ends = [max(round(share * len(run.y)), _SHORTEST_HEAD) for run in self.runs]
        runs = [
            Run(run.step, run.y[:n], run.known[:n]) for run, n in zip(self.runs, ends, strict=True)
        ]
        return self._replace(runs=runs)

    def restored(self, system: SystemArrays) -> SystemArrays:
        """A system of the standard record, in the units of the data."""
        F, W, H, R, mean, B, D, delay, W_past = system
        H = self.y_root @ H
        B = B / self.u_sd
        D = self.y_root @ D / self.u_sd
        gain = D - H @ np.linalg.solve(F, B)
        mean = self.y_mean + self.y_root @ mean - gain @ self.u_mean
        R = self.y_root @ R @ self.y_root.T
        step = self.step
        return SystemArrays(
            F / step, W / step, H, R, mean, B / step, D, delay * step, W_past / step
        )


def _nonzero(sizes: Float[np.ndarray, " k"]) -> Float[np.ndarray, " k"]:
    return np.where(sizes > 0, sizes, 1)
