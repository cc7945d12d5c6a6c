"""Default fits to four public records, beside their known maxima.

python benchmarks/records.py FOLDER

The files belong to others and are not shipped. FOLDER holds `macho.dat` (the MACHO survey, through
HW0327/drw4e), `10yrCMrate.csv` (Federal Reserve series DGS10, through jkirkby3/pymle),
`ocxo_frequency.txt` (aewallin/allantools) and `armadillo_data_H2.csv` (LOCIE, through locie/pySIP).
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxsde
from jaxsde import OU, Free, read_series

PYSIP_ESTIMATES = [0.017593, 0.001984, 169.597, 18.9464, 0.521344, 0.034325, 26.5945]
PYSIP_ERRORS = [0.000927, 0.000075, 7.66, 0.772, 0.0470, 0.00233, 0.131]


class Building(jaxsde.Model):
    Ro: float = Free(lower=0, start=0.01)
    Ri: float = Free(lower=0, start=0.001)
    Cw: float = Free(lower=0, start=100.0)
    Ci: float = Free(lower=0, start=10.0)
    sigma_w: float = Free(lower=0, start=1.0)
    sigma_v: float = Free(lower=0, start=0.01)
    x0: float = Free(start=25.0)

    def sde(self) -> jaxsde.LinearSDE:
        outer, inner = 1 / self.Ro, 1 / self.Ri
        return jaxsde.LinearSDE(
            F=[[-(outer + inner) / self.Cw, inner / self.Cw], [inner / self.Ci, -inner / self.Ci]],
            B=[[outer / self.Cw, 0], [0, 1 / self.Ci]],
            L=[[self.sigma_w], [0]],
            H=[[0, 1]],
            obs_var=self.sigma_v**2,
            initial_mean=[self.x0, 26.7],
            initial_cov=0.01,
            hold="linear",
        )


def main(folder: Path) -> None:
    logged = read_series(
        folder / "armadillo_data_H2.csv", time="Time", value="T_int", inputs=["T_ext", "P_hea"]
    ).series
    building = jaxsde.Series(logged.y[:-1], t=logged.t[:-1] / 86400, u=logged.u[:-1])
    star = read_series(folder / "macho.dat", value="R", error="Rerr", missing=[-99]).series
    cases = {
        "light curve": (OU(obs_var=0), star, 174.8523),
        "interest rate": (OU(obs_var=0), read_series(folder / "10yrCMrate.csv").series, 19039.0484),
        "oscillator": (OU(), read_series(folder / "ocxo_frequency.txt").series, 118753.341),
        "building": (Building(), building, 331.05756),
    }
    for name, (model, series, known) in cases.items():
        result = jaxsde.fit(model, series)
        print(f"{name}: {result.log_likelihood:.5f}, known {known}. {result.message}")

    x, errors = (jnp.stack(jax.tree.leaves(m)) for m in (result.model, result.standard_errors))
    hessian = jax.jit(jax.hessian(lambda x: jaxsde.log_likelihood(Building(*x), building)))(x)
    exact = np.sqrt(np.diag(np.linalg.inv(-hessian)))
    print("\n| | Estimate | pySIP | Standard error | By the exact Hessian | pySIP |")
    print("|---|--:|--:|--:|--:|--:|")
    for name, ours, theirs, *spreads in zip(
        result.names, x, PYSIP_ESTIMATES, errors, exact, PYSIP_ERRORS, strict=True
    ):
        print(f"| {name} | {ours:.6g} | {theirs} |", " | ".join(f"{s:.3g}" for s in spreads), "|")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(Path(sys.argv[1]))
