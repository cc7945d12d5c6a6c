"""Change each argument of each public name in turn, and require that something comes of it.

    python tests/generated/arguments.py            # every call; CI runs those that compile little
    python tests/generated/arguments.py Trend fit  # only these names

A `Call` is a public name, a set of arguments, and other values for some of them. A name has
several calls where one argument could hide another, as given coefficients could hide `n_outputs`.
Each other value must change the result, be refused, or draw a warning that it has no effect. The
warning is for arguments that a release accepted with the right result, which must keep working.

`uncovered` reads the signatures, so a new name or argument fails the tests until it has a call.
"""

import dataclasses
import functools
import inspect
import io
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import jaxsde
from jaxsde import OU, Channels, EnsembleBO, Free, LinearSDE, Series, Trend, Varying, WhiteNoise
from jaxsde._models.entries import fill, free_entries
from jaxsde._models.generic import generic_values

# They say how the work is done or shown. Other tests require that they change no result.
ONLY_HOW = {"progress", "parallel", "factored", "chunk_size", "devices", "checkpoint"}
# What the package returns or a user subclasses, and so is not called with arguments.
NOT_CALLED = [
    "Backtest",
    "Band",
    "Bootstrap",
    "Candidate",
    "Check",
    "Coordinate",
    "Discovery",
    "FilterState",
    "Filtered",
    "FitResult",
    "FrequencyResponse",
    "InputError",
    "Interval",
    "LeftOut",
    "Maximum",
    "Measurement",
    "Method",
    "Model",
    "MonteCarlo",
    "Peaks",
    "PolesAndZeros",
    "Posterior",
    "Prediction",
    "Problem",
    "Profile",
    "Range",
    "Reading",
    "Scales",
    "Scenario",
    "Search",
    "SearchInterrupted",
    "Selection",
    "SensorNoise",
    "Simulation",
    "Smoothed",
    "StateSpace",
    "Status",
    "Track",
    "Validation",
    "Vibration",
]


@dataclasses.dataclass(frozen=True)
class Lazy:
    """An argument that takes work to make, such as a fit. It is made once, when first needed."""

    make: Callable


@dataclasses.dataclass(frozen=True)
class Call:
    name: str
    arguments: dict
    others: dict  # a value, or a tuple of values, by argument
    observe: Callable  # from what the name returns to what is compared
    is_costly: bool
    function: Callable | None  # in place of the public name, with the same arguments

    def outcome(self, **changed):
        arguments = {name: _made(x) for name, x in (self.arguments | changed).items()}
        return _plain(self.observe((self.function or getattr(jaxsde, self.name))(**arguments)))

    def ignored(self):
        """The changes that came to nothing."""
        before = self.outcome()
        for name, values in self.others.items():
            for value in values if isinstance(values, tuple) else (values,):
                with warnings.catch_warnings(record=True) as remarks:
                    warnings.simplefilter("always")
                    try:
                        after = self.outcome(**{name: value})
                    except jaxsde.InputError:
                        continue
                if _are_equal(before, after) and not any(name in str(x.message) for x in remarks):
                    yield f"{self.name}({name}={value!r:.60}) beside {', '.join(self.arguments)}"


CALLS = []


def call(name, arguments, observe=lambda x: x, *, costly=False, function=None, **others):
    """`others` by name. An argument whose name is one of this function's goes in `more`."""
    others |= others.pop("more", {})
    CALLS.append(Call(name, arguments, others, observe, costly, function))


def uncovered():
    """The arguments of public names that no call changes."""
    for name in sorted(set(jaxsde.__all__) - set(NOT_CALLED)):
        own = getattr(jaxsde, name)
        signature = inspect.signature(own.__init__ if inspect.isclass(own) else own)
        changed = {argument for x in CALLS if x.name == name for argument in x.others}
        for argument in set(signature.parameters) - changed - ONLY_HOW - {"self"}:
            yield f"{name}({argument})"


@functools.cache
def _value_of(lazy):
    return lazy.make()


def _made(value):
    return _value_of(value) if isinstance(value, Lazy) else value


def _plain(value):
    """Nested lists of arrays and text."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return [_plain(getattr(value, field.name)) for field in dataclasses.fields(value)]
    if isinstance(value, dict):
        return [_plain(item) for item in value.items()]
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return np.asarray(value) if isinstance(value, jax.Array | np.ndarray | float) else repr(value)


def _are_equal(first, second):
    """Rounding alone is no change."""
    if type(first) is not type(second):
        return False
    if isinstance(first, list):
        return len(first) == len(second) and all(map(_are_equal, first, second))
    if isinstance(first, str):
        return first == second
    return first.shape == second.shape and np.allclose(first, second, 1e-12, 0, equal_nan=True)


# Records. All have one length, so that their calls share compiled programs.

_RNG = np.random.default_rng(0)
N = 24
T = np.cumsum(_RNG.uniform(0.3, 1.0, N))
Y = 3 + np.sin(T) + 0.3 * _RNG.normal(size=N)
U = _RNG.normal(size=N)
PLAIN = Series(Y, t=T)
OTHER = Series(Y[::-1].copy(), t=T)
DRIVEN = Series(Y, t=T, u=U)
PAIR = Series(np.column_stack([Y, U]), t=T)
DRIVEN_PAIR = Series(np.column_stack([Y, U]), t=T, u=U)
DATED = Series(pd.Series(Y, pd.Timestamp("2020-01-01") + pd.to_timedelta(T.round(2), "D")))
COUNTS = Series(np.round(Y), t=T)
NILE = jaxsde.load_dataset("nile")
BACKWARDS = Series(np.asarray(NILE.y)[::-1] * 1.5, t=NILE.t)
KEY = Lazy(lambda: jax.random.key(0))
OTHER_KEY = Lazy(lambda: jax.random.key(1))

MODEL = OU(0.5, 1.0, 0.1, 3.0)
OTHER_MODEL = OU(0.9, 1.0, 0.1, 3.0)
WITH_B = LinearSDE([[-0.5]], obs_var=0.1, B=[[1.0]])
WITH_D = MODEL + jaxsde.Regression([0.5])
NOISE = WhiteNoise(0.2, 3.0)


# Models, by their likelihood and by what they leave to estimate.


def likelihood_of(series, beside=None):
    def observe(part):
        model = part if beside is None else beside + part
        names = list(free_entries(model))
        return names, jaxsde.log_likelihood(fill(model, generic_values(len(names))), series)

    return observe


def model_call(name, arguments, series=PLAIN, beside=None, **others):
    """Every number that is given is also changed."""
    numbers = {
        key: 1.25 * np.asarray(value)
        for key, value in arguments.items()
        if np.asarray(value).dtype.kind == "f"
    }
    call(name, arguments, likelihood_of(series, beside), **(numbers | others))


LEVEL = {"obs_var": 0.1, "mean": 3.0}
model_call("WhiteNoise", LEVEL)
model_call("OU", {"rate": 0.5, "psd": 1.0, **LEVEL}, sd=2.0)
model_call("OU", {"rate": 0.5, "sd": 1.0, **LEVEL}, psd=2.0)
model_call("CAR", {"a": [1.0, 0.5], "psd": 1.0, **LEVEL}, sd=2.0, order=3)
model_call("CARMA", {"a": [1.0, 0.5], "b": [0.3], "psd": 1.0, **LEVEL}, sd=2.0, order=[3, 1])
model_call("RandomWalk", {"psd": 1.0, "obs_var": 0.1})
model_call("IntegratedRandomWalk", {"psd": 1.0, "obs_var": 0.1})
model_call("Matern", {"length_scale": 2.0, "sd": 1.0, **LEVEL}, nu=0.5)
model_call("Oscillator", {"period": 6.0, "damping": 0.2, "sd": 1.0, **LEVEL}, Q=4.0)
model_call("PowerLaw", {"exponent": 1.0, "psd": 1.0, **LEVEL}, band=[0.1, 0.5], n_states=3)
model_call(
    "VectorOU",
    {"drift": [[-1.0, 0.3], [0.0, -0.5]], "psd": 1.0, **LEVEL},
    PAIR,
    n_outputs=3,
    initial_mean=[1.0, 2.0],
    initial_cov=5.0,
)
model_call("Channels", {"n_outputs": 2, "mean": [3.0, 0.0]}, PAIR, MODEL, n_outputs=3, obs_var=0.3)

STATE = {"F": [[-0.5]], "L": [[1.0]], "H": [[1.0]], "psd": 1.0, **LEVEL}
model_call("LinearSDE", STATE, start="diffuse", initial_mean=1.0, initial_cov=5.0, B=[[1.0]])
model_call(
    "LinearSDE", {**STATE, "B": [[1.0]], "D": [[0.5]]}, DRIVEN, hold="linear", seen_through=[0]
)
call("LinearSDE", STATE, likelihood_of(PLAIN), hold="linear", seen_through=[0], D=[[1.0]])
for start in ("stationary", "diffuse"):
    call("LinearSDE", {**STATE, "start": start}, likelihood_of(PLAIN), initial_cov=(5.0, Free()))
call(
    "LinearSDE",
    {**STATE, "B": [[1.0]], "start": "equilibrium"},
    likelihood_of(DRIVEN),
    initial_mean=1.0,
)

for series in (PLAIN, DATED):
    when = {"origin": (2.0, "2020-01-03")}
    model_call("Trend", {"slope": 0.1}, series, NOISE, n_outputs=2, **when)
    wave = {"period": 6.0, "cos": [0.3], "sin": [0.4]}
    model_call("Seasonal", wave, series, NOISE, harmonics=2, psd=0.1, n_outputs=2, **when)
    step = {"at": [5.0], "sizes": [1.0]}
    model_call("Steps", step, series, NOISE, in_days=True, n_outputs=2)
call("Trend", {"slope": 0.1}, likelihood_of(DATED, NOISE), epoch=18000.0)
call("Trend", {"slope": 0.1, "origin": "2020-01-03"}, likelihood_of(DATED, NOISE), epoch=18000.0)
call("Seasonal", wave, likelihood_of(DATED, NOISE), epoch=18001.0)
call("Seasonal", {"period": 6.0, "psd": 0.1}, likelihood_of(PLAIN, NOISE), n_outputs=2, cos=[1.0])
call("Steps", step, likelihood_of(DATED, NOISE), epoch=18265.0)
call("Steps", {"at": ["2020-01-05"], "sizes": [1.0]}, likelihood_of(DATED, NOISE), epoch=18265.0)
model_call("Regression", {"coefficients": [0.5]}, DRIVEN, NOISE, n_inputs=2, psd=0.1, n_outputs=2)
model_call("Regression", {"psd": 0.1}, DRIVEN, NOISE, n_outputs=2)
BOX = {"order": 3, "n_inputs": 1, "n_outputs": 2, "feedthrough": True, "rate": 0.7, **LEVEL}
BOX |= dict.fromkeys(["frequency", "damping", "output_gain", "input_gain", "D"], 0.2)
BOX |= {"noise_gain": 0.5, "past_psd": 1.0}
model_call(
    "BlackBox", BOX, DRIVEN_PAIR, order=5, n_inputs=2, n_outputs=3, feedthrough=False, hold="linear"
)
MODE = {"frequency": 0.2, "damping": 0.1, "shapes": 1.0, "velocity_share": 0.4, **LEVEL}
model_call("Modal", {"n_modes": 1, **MODE}, n_modes=2, n_outputs=2)
model_call("Delay", {"time": 0.7}, DRIVEN, WITH_B)
LAG = {"gain": 2.0, "time_constants": [1.5], "zeros": [0.4], **LEVEL}
model_call("TransferFunction", LAG, DRIVEN, order=[2, 1], n_pairs=1, hold="linear")
model_call("TransferFunction", {**LAG, "periods": [5.0], "damping": [0.3]}, DRIVEN, n_pairs=(0, 2))
call("Trend", {}, likelihood_of(PAIR, NOISE + Channels(2, 0.0)), n_outputs=2)
model_call(
    "Varying", {"names": "mean", "sd": 0.5}, PLAIN, NOISE + Trend(0.1), names="slope", freely=True
)

CUBIC = {
    "drift": lambda x, u, t: -(x**3) + u,
    "diffusion": 0.5,
    "obs_var": 0.1,
    "initial_mean": 1.0,
    "initial_cov": 1.0,
}
model_call(
    "NonlinearSDE",
    CUBIC,
    DRIVEN,
    costly=True,
    drift=lambda x, u, t: -x + u,
    output=lambda x, u, t: 2 * x,
    start="diffuse",
    positive=True,
    hold="linear",
    n_inputs=2,
)
# A dose that is too short for the solver to meet, and samples that lie a turn from the state.
DOSE = [T[3] + 0.1, T[3] + 0.1001]
call(
    "NonlinearSDE",
    CUBIC | {"drift": lambda x, u, t: 1e4 * ((DOSE[0] < t) & (t < DOSE[1])) - x},
    likelihood_of(Series(Y + 10, t=T), None),
    costly=True,
    angles=[0],
    breakpoints=DOSE,
)
SHORT_RATE = {"rate": 0.5, "level": 3.0, "psd": 0.2, "obs_var": 0.1}
model_call("CIR", SHORT_RATE, costly=True)
model_call("CKLS", {**SHORT_RATE, "exponent": 0.7}, costly=True)
CIR = jaxsde.CIR(**SHORT_RATE)
model_call("GaussianFilter", {}, PLAIN, CIR, costly=True, linearised=True, tolerance=1e-2)
model_call("Particles", {"count": 50}, PLAIN, CIR, costly=True, count=60, seed=1, tolerance=0.01)
model_call("StudentT", {"dof": 4.0}, PLAIN, MODEL, costly=True)
model_call("Poisson", {}, COUNTS, OU(0.5, 0.1, 0.0, 1.0), costly=True, log=False)


# A series, and the verbs that take a model with values.

for model, inputs in ((MODEL, {}), (WITH_B, {"u": U})):
    observe = functools.partial(jaxsde.log_likelihood, model)
    call("Series", {"y": Y, "t": T, **inputs}, observe, y=Y + 1, t=2 * T, dt=2.0, yerr=0.3, u=2 * U)

OTHERS = {"model": OTHER_MODEL, "series": OTHER}
ON_RECORD = {"model": MODEL, "series": PLAIN}
for name in ("log_likelihood", "kalman_filter", "smooth", "leave_one_out", "nis_consistency"):
    call(name, ON_RECORD, model=OTHER_MODEL, series=(OTHER, DRIVEN))
call("which_filter", ON_RECORD, model=WITH_B, series=Series(np.tile(Y, 200), dt=1.0, yerr=0.1))
call("diagnose", ON_RECORD, **OTHERS)
call("diagnose", {"model": MODEL + Channels(2, 0.0), "series": PAIR}, output=(1, 2))
call(
    "varying_values",
    {"model": NOISE + Varying("mean", 0.5), "series": [PLAIN, OTHER]},
    model=NOISE + Varying("mean", 0.9),
    series=[PLAIN, Series(Y + 1, t=T)],
)
for name in ("predict", "predict_parts", "sample_states"):
    keyed = {"key": KEY} if name == "sample_states" else {}
    rekeyed = {"key": OTHER_KEY} if keyed else {}
    call(name, {**ON_RECORD, "t": [30.0], **keyed}, t=[17.0], u=[1.0], **OTHERS, **rekeyed)
    call(
        name,
        {"model": WITH_B, "series": DRIVEN, "t": [30.0, 31.0], "u": [1.0, 1.0], **keyed},
        u=[2.0, 2.0],
        costly=bool(keyed),
    )
for t in (-1.0, 5.0, 30.0):
    call("predict", {"model": WITH_D, "series": DRIVEN, "t": [t], "u": [1.0]}, u=[2.0])
call("predict", {"model": WITH_B, "series": DRIVEN, "t": [5.0]}, u=[7.0])
call("sample_states", {**ON_RECORD, "key": KEY}, u=[1.0])
call("validate", ON_RECORD, lambda result: result.fit, horizon=2, **OTHERS)
call("validate", {**ON_RECORD, "horizon": 1}, lambda result: result.fit, horizon=2, **OTHERS)


def scores_of(result):
    return result.rmse, result.coverage


SCHEDULE = {"horizon": 2, "initial": 15, "stride": 2, "refit": 4, "level": 0.3}
BY_BO = EnsembleBO(6, 6, polish=False)
call("backtest", ON_RECORD, scores_of, **OTHERS, **SCHEDULE, method=BY_BO, key=KEY)
TO_FIT = {"model": OU(psd=1.0, obs_var=0.1, mean=3.0), "series": PLAIN}
call("backtest", TO_FIT, scores_of, **SCHEDULE)
BY_SEARCH = {"model": OU(), "series": NILE, "method": BY_BO}
call("backtest", BY_SEARCH, scores_of, costly=True, method=None, key=OTHER_KEY)

PLANS = {"n": 5, "dt": 2.0, "t": T, "yerr": 0.3, "u": np.ones(N)}
EVEN = {"n": N, "dt": 1.0}
for plan in (EVEN, {"t": 2 * T}):
    call(
        "simulate", {"model": MODEL, "key": KEY, **plan}, model=OTHER_MODEL, key=OTHER_KEY, **PLANS
    )
call("crlb", {"model": MODEL, **EVEN}, costly=True, model=OTHER_MODEL, free=OU(mean=3.0), **PLANS)
PRIOR = OU(Free(prior=dist.Gamma(20.0, 40.0)), 1.0, 0.1, 0.0)
call(
    "van_trees",
    {"model": PRIOR, "key": KEY, "n_draws": 4, **EVEN},
    costly=True,
    model=OU(Free(prior=dist.Gamma(20.0, 20.0)), 1.0, 0.1, 0.0),
    key=OTHER_KEY,
    n_draws=5,
    **PLANS,
)
for name in ("discretize", "state_space"):
    call(name, {"model": MODEL, "dt": 1.0}, model=OTHER_MODEL, dt=2.0)
call("derived_values", {"model": MODEL}, model=OTHER_MODEL)
call(
    "allan_deviation",
    {"model": MODEL, "tau": [2.0], "dt": 1.0},
    model=OTHER_MODEL,
    tau=[4.0],
    dt=0.5,
)


def traced_site(name, model, series):
    trace = numpyro.handlers.trace(lambda: jaxsde.observe(name, model, series)).get_trace()
    return {key: site["fn"].log_prob(site["value"]) for key, site in trace.items()}


call("observe", {"name": "y", **ON_RECORD}, function=traced_site, more={"name": "z"}, **OTHERS)


def after_a_step(state):
    return jaxsde.filter_step(MODEL, state, 40.0, 1.0).mean


STARTED = Lazy(lambda: jaxsde.filter_init(MODEL, PLAIN))
call("filter_init", ON_RECORD, lambda state: state.mean, **OTHERS)
call(
    "filter_init",
    {"model": MODEL, "mean": [1.0], "cov": [[1.0]], "t": 38.0},
    after_a_step,
    mean=[2.0],
    cov=[[3.0]],
    t=39.0,
    series=PLAIN,
    u=[1.0],
)
call(
    "filter_step",
    {"model": MODEL, "state": STARTED, "t": 17.0, "y": 1.0},
    lambda state: state.mean,
    model=OTHER_MODEL,
    state=Lazy(lambda: jaxsde.filter_init(MODEL, OTHER)),
    t=18.0,
    y=2.0,
    yerr=0.5,
    u=1.0,
)


# Fits. Where two searches reach one maximum, their effort or their trace tells them apart.


def of_fit(result):
    return result.model, result.n_evals, result.trace


def fitted_by(method):
    return of_fit(jaxsde.fit(OU(), NILE, method))


BRIEF_BO = {"n_initial": 5, "n_iterations": 8, "polish": False}
RESULT = Lazy(lambda: jaxsde.fit(OU(), NILE))
OTHER_RESULT = Lazy(lambda: jaxsde.fit(OU(), BACKWARDS))
FIT = {"model": OU(), "series": NILE}
REFIT = {"model": OU(mean=900.0), "series": BACKWARDS, "method": jaxsde.MLE(3)}
call("fit", FIT, of_fit, **REFIT)
call("fit", FIT, of_fit, costly=True, objective=jaxsde.nis_consistency)
call("fit", {**FIT, "method": EnsembleBO(**BRIEF_BO)}, of_fit, costly=True, key=OTHER_KEY)
for name in ("MLE", "REML", "SteadyStateMLE"):
    call(name, {}, fitted_by, costly=name != "MLE", n_starts=7, max_steps=1)
call("Subspace", {}, fitted_by)
for parameter, value in (("rate", 0.15), ("mean", 920.0)):
    call(
        "Free",
        {},
        lambda free, name=parameter: of_fit(jaxsde.fit(OU(**{name: free}), NILE)),
        lower=1.5 * value,
        upper=0.7 * value,
        start=0.9 * value,
        prior=dist.Normal(0.8 * value, 0.1 * value),
    )
call(
    "EM",
    {"n_iterations": 12, "polish": False},
    fitted_by,
    costly=True,
    n_iterations=6,
    tolerance=10.0,
    accelerate=False,
    polish=True,
    form="discrete",
    learning_rate=0.5,
)
BO_OPTIONS = {
    "n_initial": 6,
    "n_iterations": 9,
    "kernels": ["rbf"],
    "polish": True,
    "log_box": False,
    "warp": False,
    "local_search": False,
    "estimate": "posterior_mean",
    "noisy": True,
}
call("EnsembleBO", BRIEF_BO, fitted_by, costly=True, **BO_OPTIONS)


def hill(x):
    return -jnp.sum(jnp.log(x / 3) ** 2)


def told(search):
    while not search.is_done:
        search = search.tell(float(hill(search.ask())))
    return search.result()


BOX = {"lower": [0.01], "upper": [10.0], "method": EnsembleBO(**BRIEF_BO)}
OTHER_BOX = {"lower": [0.02], "upper": [20.0], "method": EnsembleBO(4, 3), "key": OTHER_KEY}
call("maximize", {"f": hill, **BOX}, costly=True, f=lambda x: -hill(x), **OTHER_BOX)
call("start_search", BOX, told, costly=True, **OTHER_BOX)

call("intervals", {"result": RESULT}, result=OTHER_RESULT, level=0.9, method="wald")
DRIVEN_RESULT = Lazy(
    lambda: jaxsde.fit(LinearSDE([[-0.5]], obs_var=0.1, mean=3.0, B=[[Free()]]), DRIVEN)
)
for name, axis in (("spectrum", "f"), ("frequency_response", "f"), ("step_response", "t")):
    call(name, {"model": WITH_B, axis: 0.1}, model=LinearSDE([[-1]], B=[[1]]), **{axis: 0.2})
    call(name, {"model": RESULT if name == "spectrum" else DRIVEN_RESULT, axis: 0.1}, level=0.9)
TWO_BY_TWO = LinearSDE([[-1.0]], H=[[1.0], [2.0]], B=[[1.0, 3.0]])
call("poles_and_zeros", {"model": RESULT}, model=MODEL, level=0.9)
call("poles_and_zeros", {"model": TWO_BY_TWO, "input": 0, "output": 0}, input=1, output=1)
for name in ("to_scipy", "to_control"):
    call(name, {"model": WITH_B}, lambda system: system.B, model=TWO_BY_TWO, noise=True)


def posterior_of(draws):
    return jaxsde.Posterior(MODEL, {"rate": draws.reshape(2, -1)}, {}, {}, 0, "")


def draws_in(converted):
    return converted.posterior["rate"].values


call("to_arviz", {"posterior": posterior_of(Y)}, draws_in, posterior=posterior_of(U))
call("profile", {"result": RESULT, "name": "mean"}, result=OTHER_RESULT, more={"name": "rate"})
call(
    "summary",
    {"result": RESULT, "method": "wald"},
    costly=True,
    result=OTHER_RESULT,
    level=0.9,
    method="profile",
    time_unit="years",
)
call(
    "bootstrap",
    {"result": RESULT, "key": KEY, "n_resamples": 20},
    costly=True,
    result=OTHER_RESULT,
    key=OTHER_KEY,
    n_resamples=21,
    level=0.9,
)
call(
    "sample_posterior",
    {"model": PRIOR, "series": PLAIN, "key": KEY, "n_samples": 10, "n_warmup": 10, "n_chains": 1},
    lambda posterior: posterior.samples,
    costly=True,
    model=OU(Free(prior=dist.Gamma(20.0, 20.0)), 1.0, 0.1, 0.0),
    series=OTHER,
    key=OTHER_KEY,
    n_samples=11,
    n_warmup=11,
    n_chains=2,
)

# The free mean gains 1.7 nats: enough for AICc, and too little for BIC.
RIVALS = {"fixed": OU(0.15, 5e3, mean=837.0), "free": OU(0.15, 5e3)}
call(
    "select",
    {"candidates": RIVALS, "series": NILE},
    lambda chosen: (chosen.name, list(map(of_fit, chosen.results.values()))),
    candidates={"only": OU()},
    series=BACKWARDS,
    method=jaxsde.MLE(3),
    criterion="aicc",
)
call(
    "select",
    {"candidates": {"only": OU()}, "series": NILE, "method": EnsembleBO(**BRIEF_BO)},
    lambda chosen: of_fit(chosen.best),
    costly=True,
    key=OTHER_KEY,
)
call(
    "find_model",
    {"series": NILE, "max_states": 1, "method": EnsembleBO(**BRIEF_BO)},
    lambda found: (of_fit(found.best), found.criterion, len(found.candidates)),
    costly=True,
    series=BACKWARDS,
    criterion="aicc",
    method=jaxsde.MLE(),
    key=OTHER_KEY,
    obs_var=1e4,
    mean=900.0,
    max_states=2,
)
call(
    "fit_each",
    {"model": OU(), "series": [NILE], "method": EnsembleBO(**BRIEF_BO)},
    lambda table: table.to_csv(),
    costly=True,
    model=OU(mean=900.0),
    series=[BACKWARDS],
    method=jaxsde.MLE(),
    key=OTHER_KEY,
)
call(
    "monte_carlo",
    {"truth": MODEL, "methods": {"mle": jaxsde.MLE()}, "n_runs": 2, **EVEN},
    lambda study: study.runs,
    costly=True,
    truth=OTHER_MODEL,
    methods={"mle": jaxsde.MLE(max_steps=1)},
    key=OTHER_KEY,
    n_runs=3,
    free=OU(mean=3.0),
    **PLANS,
)
call(
    "track",
    {"model": MODEL, "series": PLAIN, "warmup": 10},
    lambda found: found.model,
    costly=True,
    memory=3.0,
    free=OU(0.5, 1.0),
    warmup=12,
    **OTHERS,
)


def pixels(figure):
    picture = io.BytesIO()
    figure.savefig(picture, format="raw", dpi=40)
    return np.frombuffer(picture.getvalue(), np.uint8)


call(
    "plot",
    {"result": RESULT, "panels": "signal"},
    pixels,
    costly=True,
    result=OTHER_RESULT,
    panels="residuals",
    index=1,
    output=1,
    time_label="year",
    value_label="flow",
    sensor=Lazy(lambda: jaxsde.sensor_noise(jaxsde.RandomWalk(1.0, 1.0), "deg/s", dt=1.0)),
)


# Files.

TABLE = """\
when;later;level;flow;error;site
01/02/2024 01:00;01/02/2025 01:00;1.500;7;0.100;é
02/03/2024 01:00;03/03/2025 01:00;2.250;8;0.200;é
03/04/2024 01:00;03/05/2025 01:00;9.000;6;0.100;b
04/05/2024 01:00;04/07/2025 01:00;3.125;5;0.300;b
""".encode()


def read(source, **options):
    found = jaxsde.read_series(io.BytesIO(source), **options)
    return found.series, found.labels, found.warnings


call(
    "read_series",
    {"source": TABLE, "time": "when", "value": "level", "date_order": "dmy", "decimal": "."},
    function=read,
    source=TABLE.replace(b"2.250", b"2.750"),
    time="later",
    value="flow",
    error="error",
    inputs=["flow"],
    dt=2.0,
    missing=[9],
    time_unit="hours",
    date_order="mdy",
    decimal=",",
    timezone="Europe/Berlin",
    sheet=2,
    group="site",
    where={"site": "b"},
)
call(
    "read_series",
    {"source": TABLE, "dt": 1.0, "value": "level", "group": "site", "decimal": "."},
    function=read,
    dt=2.0,
    encoding="cp1251",
    date_order="mdy",
    timezone="Europe/Berlin",
)
call("load_dataset", {"name": "nile"}, more={"name": "sunspots"})


def written_by(name):
    def written(path, axes=(), **arguments):
        with tempfile.TemporaryDirectory() as folder:
            save = getattr(jaxsde, name)
            file = Path(folder, path)
            save(file, *axes, **arguments) if axes else save(path=file, **arguments)
            return {file.name: file.read_text() for file in Path(folder).iterdir()}

    return written


def saving_call(name, arguments, **others):
    call(name, {"path": "a.json", **arguments}, function=written_by(name), path="b.json", **others)


def loading_call(name, first, second, observe, **others):
    """Each path stands for the file of one of two things."""

    def loaded(path, **arguments):
        with tempfile.TemporaryDirectory() as folder:
            getattr(jaxsde, name.replace("load", "save"))(_made(path), Path(folder, "a.json"))
            return getattr(jaxsde, name)(Path(folder, "a.json"), **arguments)

    call(name, {"path": first}, observe, function=loaded, path=second, **others)


class Own(jaxsde.Model):
    rate: float

    def sde(self):
        return LinearSDE([[-self.rate]])


SEARCH = Lazy(lambda: jaxsde.start_search(**BOX))
OTHER_SEARCH = Lazy(lambda: jaxsde.start_search(**(BOX | {"upper": [20.0]})))
OTHER_STATE = Lazy(lambda: jaxsde.filter_init(MODEL, OTHER))
saving_call(
    "save_model", {"model": MODEL}, model=OTHER_MODEL, time_unit="days", time_origin="2020", dt=2.0
)
saving_call("save_filter", {"state": STARTED}, state=OTHER_STATE)
saving_call("save_search", {"search": SEARCH}, costly=True, search=OTHER_SEARCH)
loading_call("load_model", MODEL, OTHER_MODEL, repr)
loading_call("load_filter", STARTED, OTHER_STATE, after_a_step)
loading_call("load_search", SEARCH, OTHER_SEARCH, lambda search: search.upper, costly=True)


def loaded_as(own):
    with tempfile.TemporaryDirectory() as folder:
        jaxsde.save_model(Own(0.5), Path(folder, "a.json"))
        return repr(jaxsde.load_model(Path(folder, "a.json"), *own))


call("load_model", {"own": [Own]}, function=loaded_as, own=[])

GYRO = {"fitted": jaxsde.RandomWalk(1e-6, 0.01), "unit": "deg/s", "dt": 0.01}
call(
    "sensor_noise",
    GYRO,
    fitted=jaxsde.RandomWalk(2e-6, 0.01),
    unit="rad/s",
    dt=0.02,
    time_unit="hours",
    level=0.9,
)
AXES = Lazy(lambda: [jaxsde.sensor_noise(**GYRO)])
OTHER_AXES = Lazy(lambda: [jaxsde.sensor_noise(**(GYRO | {"unit": "rad/s"}))])
saving_call("save_kalibr", {"axes": AXES}, axes=OTHER_AXES, rostopic="/imu1")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    chosen = [x for x in CALLS if x.name in sys.argv[1:] or len(sys.argv) == 1]
    problems = [f"no call changes {text}" for text in uncovered()]
    print(*problems, sep="\n", flush=True)
    for one in chosen:
        found = [f"ignored: {text}" for text in one.ignored()]
        print(*found or [f"{one.name}: every change counts"], sep="\n", flush=True)
        problems += found
    sys.exit(bool(problems))
