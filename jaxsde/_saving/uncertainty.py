"""The "uncertainty" entry of a saved model: what the fit left uncertain of its parameters.

It holds their covariance, and the weighted values of `_trust/quadrature.py`, from which a forecast
takes their uncertainty. Those need the fitted record, so they cannot be worked out on loading.
"""

import hashlib
from typing import Any

import numpy as np

from jaxsde._estimate.result import FitResult
from jaxsde._models.entries import named_entries
from jaxsde._models.model import Model
from jaxsde._trust.quadrature import Quadrature, quadrature_of

# Weights add up to 1 but for rounding, which is far below this even for thousands of them.
_WEIGHT_ROUNDING = 1e-6


def uncertainty_to_json(result: FitResult) -> dict[str, Any] | None:
    """The entry for a fit, or None if it has no covariance, as with an objective of one's own."""
    covariance = np.asarray(result.covariance)
    if not np.isfinite(covariance).all():
        return None
    rule = quadrature_of(result)
    return {
        "of_values": _digest(result.model),
        "free": list(result.names),
        "covariance": covariance.tolist(),
        "names": list(rule.names),
        "points": rule.points.tolist(),
        "weights": rule.weights.tolist(),
        "open_points": rule.open_points.tolist(),
        "doubt": rule.doubt,
    }


def quadrature_from_json(node: Any, model: Model) -> Quadrature | None:
    """The rule in an entry. It is None if there is none, or the model has been edited since.

    A damaged entry raises `KeyError`, `TypeError` or `ValueError`.
    """
    if node is None or node["of_values"] != _digest(model):
        return None
    names = tuple(node["names"])
    weights = np.array(node["weights"], float).reshape(-1)
    points = np.array(node["points"], float).reshape(len(weights), len(names))
    open_points = np.array(node["open_points"], float).reshape(len(node["open_points"]), len(names))
    is_sound = (
        set(names) <= set(named_entries(model))
        and np.isfinite(points).all()
        and np.isfinite(open_points).all()
        and abs(weights.sum() - 1) < _WEIGHT_ROUNDING
    )
    if not is_sound:
        raise ValueError("The names or the numbers are not those of a fit of this model.")
    return Quadrature(names, points, weights, open_points, str(node["doubt"]))


def _digest(model: Model) -> str:
    """A digest of the exact values of all the model's parameters."""
    values = np.array([float(value) for value in named_entries(model).values()], "<f8")
    return hashlib.sha256(values.tobytes()).hexdigest()[:16]
