"""The sentences on poles that the sampling cannot show.

A model that is fitted with no structure puts a pole there when the best discrete model has a pole
with no continuous counterpart: one at 0, or on the negative real axis.
"""

import jax
import numpy as np

from jaxsde._estimate.result import FitResult
from jaxsde._models.black_box import BlackBox
from jaxsde._models.channels import VectorOU
from jaxsde._models.entries import parts_of
from jaxsde._models.extent import shape_of_system
from jaxsde._models.modal import Modal
from jaxsde._models.series import as_list
from jaxsde._trust.responses.plant import plant_of

# The values below are empirical choices.

# A pole counts as at the Nyquist frequency from this share of it on.
_NEAR_NYQUIST = 0.98
# A pole dies within a step if it decays by so many e-folds, which leaves 5%.
_DEAD = 3.0
# Uneven times show faster motion than their median step, so this quantile of the steps counts.
_SHORT_STEP = 0.1


def sentences_on_fast_poles(result: FitResult) -> list[str]:
    """A sentence if the model has such poles, and one if a subspace estimate had to replace any."""
    causes = "the record is sampled too slowly, or the order is too high"
    remedies = "sample faster or lower the order"
    if shape_of_system(result.model).n_inputs:
        causes = "the record is sampled too slowly, there is a dead time, or the order is too high"
        remedies = "sample faster, try a Delay or feedthrough, or lower the order"
    meaning = f"no continuous counterpart, which means that {causes}: {remedies}."
    sentences = []
    if found := _fast_poles(result):
        sentences.append(f"{found}, and so may stand for a discrete pole with {meaning}")
    if count := int(getattr(result.trace, "n_replaced", 0)):
        poles = "1 discrete pole" if count == 1 else f"{count} discrete poles"
        sentences.append(f"The subspace method put a fast pole in place of {poles} with {meaning}")
    return sentences


def _fast_poles(result: FitResult) -> str:
    """The start of a sentence on those poles, or "" if there are none."""
    parts = parts_of(jax.device_get(result.model)).values()
    drifts = [plant_of(part).F for part in parts if isinstance(part, BlackBox | Modal | VectorOU)]
    if not drifts:
        return ""
    steps = np.concatenate([np.diff(one.t) for one in jax.device_get(as_list(result.series))])
    step = np.quantile(steps[steps > 0], _SHORT_STEP)
    poles = step * np.concatenate(list(map(np.linalg.eigvals, drifts)))
    is_dead = -poles.real > _DEAD
    is_aliased = ~is_dead & (np.abs(poles.imag) >= _NEAR_NYQUIST * np.pi)
    count = int((is_dead | is_aliased).sum())
    nyquist = f"at or beyond the Nyquist frequency of {0.5 / step:.4g}"
    clauses = [f"{'lies' if count == 1 else 'lie'} {nyquist}"] * bool(is_aliased.any())
    clauses += [f"{'dies' if count == 1 else 'die'} within one sample"] * bool(is_dead.any())
    return f"{count} pole{'s' * (count > 1)} {' or '.join(clauses)}" if count else ""
