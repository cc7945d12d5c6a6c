"""Choose how much the compiler is to optimise a study, whose programs may run only briefly.

Optimising the machine code of one fit takes a few seconds. The simplest fits repay that only after
some hundreds of runs, so a smaller study of them is quicker without it. The choice follows from the
study alone, and never from a clock, since it affects the rounding of the results.
"""

from jaxsde._estimate.coordinates.layout import is_simple
from jaxsde._estimate.methods.em import EM
from jaxsde._estimate.methods.mle import MLE, REML, SteadyStateMLE
from jaxsde._estimate.problem import Method
from jaxsde._models.extent import shape_of_system
from jaxsde._models.linearisation import is_linear
from jaxsde._study.experiment import Experiment
from jaxsde._study.sharding import CompilerEffort

# Up to so many runs, and so many samples in all of them, `EM` is no slower without optimisation.
# For `MLE` that holds in larger studies too. Both limits are empirical choices.
_FEW_RUNS = 200
_FEW_SAMPLES = 200_000
# These need a few dozen passes of the filter on a simple model. Other options, or a method of the
# user's, may need any number, and the Gaussian processes of `EnsembleBO` need vectorised code.
_SHORT_SEARCHES = (MLE(), REML(), SteadyStateMLE(), EM(), EM.paper())


def effort_for(study: Experiment, method: Method | None = None) -> CompilerEffort:
    """The effort for a method's own stage or, with no method, for one that all of them share."""
    if not _is_light(study):
        return CompilerEffort.FULL
    is_short = any(type(method) is type(short) and method == short for short in _SHORT_SEARCHES)
    return CompilerEffort.LEAST if method is None or is_short else CompilerEffort.SOME


def _is_light(study: Experiment) -> bool:
    """Whether the study has few samples, on even steps, of one state with few free parameters.

    A second state makes a fit tens of times as long, and uneven steps several times.
    """
    is_small = study.n_runs <= _FEW_RUNS and study.n_runs * study.plan.y.size <= _FEW_SAMPLES
    if not is_small or study.plan.dt is None or not is_linear(study.truth):
        return False
    return shape_of_system(study.truth).F.shape == (1, 1) and is_simple(study.free)
