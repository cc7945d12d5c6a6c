"""Check the annotated shapes of every function's arguments and result, as the package runs.

    python tests/checked_shapes.py    # runs a job of each kind, and lists what does not match

jaxtyping's import hook wraps each function, and binds each named axis once in a call. Only shapes
are checked: much of the code takes NumPy arrays, JAX arrays and plain numbers alike. The hook has
to be in place before jaxsde is imported, so `test_shapes.py` runs this in a process of its own.
"""

import collections
import functools
import inspect
import sys
import types
import typing

import jax
import jax.numpy as jnp
import jaxtyping
import numpy as np

MISMATCHES = {}
CHECKED = collections.Counter()


@functools.cache
def any_array_of(axes):
    return jaxtyping.Shaped[typing.Any, axes]


def matches(value, annotation):
    """Whether every array in `value` has the shape that `annotation` gives it, if it gives one."""
    origin = typing.get_origin(annotation)
    members = typing.get_args(annotation)
    if origin in (typing.Union, types.UnionType):
        arrays = [member for member in members if hasattr(member, "dim_str")]
        is_array = hasattr(value, "shape")
        return not (is_array and arrays) or any(matches(value, member) for member in arrays)
    if origin is tuple and isinstance(value, tuple) and ... not in members:
        return len(value) == len(members) and all(map(matches, value, members))
    if isinstance(value, int | float):
        value = np.asarray(value)
    if not hasattr(annotation, "dim_str") or not hasattr(value, "dtype"):
        return True
    return isinstance(value, any_array_of(annotation.dim_str))


def shape_of(value):
    return list(map(shape_of, value)) if type(value) is tuple else getattr(value, "shape", ())


def checked(function):
    """The "typechecker" that the hook calls. It notes a mismatch and goes on, to find them all."""
    signature = inspect.signature(function)
    annotations = getattr(function, "__annotations__", {})

    def check(name, value):
        where = f"{function.__module__}.{function.__qualname__}: {name}"
        CHECKED[where] += 1
        try:
            if not matches(value, annotations.get(name)):
                MISMATCHES.setdefault(where, f"{shape_of(value)} is not {annotations[name]}")
        except jaxtyping.AnnotationError as error:  # as for "n-1" where nothing has bound n
            MISMATCHES.setdefault(where, str(error))

    @functools.wraps(function)
    def wrapper(*args, **kwargs):
        for name, value in signature.bind(*args, **kwargs).arguments.items():
            if signature.parameters[name].kind is not inspect.Parameter.VAR_POSITIONAL:
                check(name, value)
        result = function(*args, **kwargs)
        check("return", result)
        return result

    return wrapper


def linear_verbs(sde):
    """Sizes differ wherever they can, so that no axis passes for another. Tracing is enough."""
    rng = np.random.default_rng(0)
    t = rng.exponential(size=37).cumsum()
    uneven = sde.Series(rng.normal(size=37), t=t, yerr=np.full(37, 0.1))
    driven = sde.Series(rng.normal(size=(37, 2)), t=t, u=rng.normal(size=(37, 5)))
    even = sde.Series(rng.normal(size=70_000), dt=0.5)
    long = sde.Series(rng.normal(size=5000), t=rng.exponential(size=5000).cumsum())
    short = [sde.Series(rng.normal(size=n), dt=1.0) for n in (5, 6, 7)]
    car = sde.CAR([1.0, 2.0, 2.0], 1.0, 0.1, 0.0)
    drifting = sde.OU(1.0, 1.0, 0.1) + sde.IntegratedRandomWalk(0.1, 0.0)
    drifting += sde.Seasonal(7.0, cos=[0.1], sin=[0.2])
    plant = sde.LinearSDE(
        -np.eye(3) + np.eye(3, k=1),
        H=rng.normal(size=(2, 3)),
        B=rng.normal(size=(3, 5)),
        D=rng.normal(size=(2, 5)),
        obs_var=[[1.0, 0.3], [0.3, 1.0]],
        start=["stationary", "stationary", "stationary"],
    )
    large = sde.LinearSDE(-np.eye(9) + np.eye(9, k=1), obs_var=0.1)
    key = jax.random.key(0)

    for model, data in [(car, even), (car, long), (car, short), (large, uneven)]:
        jax.eval_shape(jax.grad(lambda model, data=data: sde.log_likelihood(model, data)), model)
    for model, series in [(drifting, uneven), (plant, driven)]:
        for verb in (
            sde.log_likelihood,
            functools.partial(sde.log_likelihood, factored=True),
            functools.partial(sde.log_likelihood, parallel=True),
            functools.partial(sde.smooth, parallel=True),
            sde.kalman_filter,
            sde.leave_one_out,
            functools.partial(sde.sample_states, key=key),
            sde.filter_init,
        ):
            jax.eval_shape(verb, model, series)
    sde.smooth(car, long)
    sde.predict(car, uneven, t[-1] + np.arange(4.0))
    sde.simulate(plant, key, t=t, u=driven.u)
    sde.allan_deviation(car, np.array([1.0, 2.0]), dt=0.5)
    for response in (sde.spectrum, sde.frequency_response, sde.step_response):
        response(plant, np.array([0.1, 0.2]))
    sde.poles_and_zeros(car)
    late = sde.TransferFunction(
        1.0, [2.0], [0.5], 0.1, 0.0, periods=3.0, damping=0.2, hold="linear"
    )
    late += sde.Delay(0.7)
    for plan in ({"t": t}, {"dt": 0.5}):
        jax.eval_shape(sde.log_likelihood, late, sde.Series(np.sin(t), u=np.cos(t), **plan))
    sde.step_response(late, np.array([0.1, 2.0]))
    sde.frequency_response(late, np.array([0.1, 0.2]))


def nonlinear_verbs(sde):
    series = sde.Series(np.sin(np.arange(11.0)), dt=0.5)
    pendulum = sde.NonlinearSDE(
        lambda x, u, t: [x[1], -jnp.sin(x[0])], 0.1, obs_var=0.01, initial_mean=[1.0, 0.0]
    )
    rate = sde.CIR(1.0, 1.0, 0.1, 0.01)
    for model in (pendulum, pendulum + sde.Particles(13), rate, rate + sde.Particles(13)):
        for verb in (sde.log_likelihood, sde.smooth, sde.filter_init):
            jax.eval_shape(verb, model, series)
        jax.eval_shape(lambda model: sde.simulate(model, jax.random.key(0), n=11, dt=0.5), model)


def fits(sde):
    nile = sde.load_dataset("nile")
    result = sde.fit(sde.OU() + sde.Trend(), nile, sde.REML())
    sde.summary(result)
    sde.plot(result)
    sde.plot(sde.validate(result, nile))
    sde.plot(sde.backtest(result, nile, 3))
    sde.fit(sde.OU() + sde.Oscillator(), nile, sde.MLE(n_starts=1))
    sde.fit(sde.OU(), nile, sde.EnsembleBO(6, 3))
    delayed = sde.WhiteNoise() + sde.Regression(n_inputs=1) + sde.Delay()
    sde.fit(delayed, sde.Series(nile.y, dt=1.0, u=np.sin(nile.y)), sde.MLE(n_starts=1))
    sde.crlb(sde.OU(0.2, 1.0, 0.5, 0.0), n=20, dt=1.0)
    for method in (sde.MLE(), sde.EM(), sde.EM.paper(), sde.EnsembleBO(6, 3, noisy=True)):
        jax.eval_shape(lambda series, method=method: sde.fit(sde.OU(), series, method), nile)
    jax.eval_shape(lambda series: sde.track(sde.OU(), series, 30.0), nile)


def main():
    jax.config.update("jax_enable_x64", True)
    with jaxtyping.install_import_hook("jaxsde", "__main__.checked"):
        import jaxsde

        for job in (linear_verbs, nonlinear_verbs, fits):
            job(jaxsde)
    for where, what in MISMATCHES.items():
        print(where, what)
    print(f"{len(MISMATCHES)} mismatches in {len(CHECKED)} arguments and results")
    return bool(MISMATCHES)


if __name__ == "__main__":
    sys.exit(main())
