"""A study shares and shortens its compilations, and still gives what single fits do."""

import compilations
import jax
import numpy as np
import pytest
import threadpoolctl

import jaxsde
from jaxsde import CAR, EM, MLE, OU, EnsembleBO, Free
from jaxsde._numerics.xla import hints
from jaxsde._study import runs
from jaxsde._study.experiment import experiment
from jaxsde._study.sharding import CompilerEffort, mesh_for, over_runs
from jaxsde._study.team import Team
from jaxsde._study.workload import effort_for

TRUTH = OU(rate=2.0, psd=4.0, obs_var=0.1, mean=0.0)
BOXED = OU(Free(0.1, 10), Free(0.1, 10), 0.1, 0.0)
PLAN = {"n": 41, "dt": 0.05}
KEY = jax.random.key(3)


class Relaxing(jaxsde.Model):
    tau: float = Free(lower=0)
    obs_var: float
    mean: float

    def sde(self):
        return jaxsde.LinearSDE([[-1 / self.tau]], psd=4.0, obs_var=self.obs_var, mean=self.mean)


def short_bo(kernels):
    return EnsembleBO(4, 5, kernels, polish=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "method"),
    [(Relaxing(0.5, 0.1, 1.0), short_bo("matern32")), (TRUTH, EM(n_iterations=4))],
)
def test_two_stages_give_the_result_of_one_fit(truth, method):
    study = experiment(truth, {"m": method}, KEY, n_runs=2, **PLAN)
    found = runs.run_indices(study, "m", np.arange(2), mesh_for(1))
    data_key, _, key = jax.random.split(jax.random.fold_in(KEY, 1), 3)
    series = jaxsde.simulate(truth, data_key, **PLAN).series
    alone = jax.jit(lambda series: jaxsde.fit(study.free, series, method, key))(series)
    for name, model in (("estimate", alone.model), ("standard_error", alone.standard_errors)):
        expected = [getattr(model, parameter) for parameter in alone.names]
        np.testing.assert_allclose(found[name][1], expected, rtol=1e-4)
    assert (found["status"][1], found["n_evals"][1]) == (alone.status, alone.n_evals)


@pytest.mark.slow
def test_another_named_kernel_compiles_nothing_and_another_search_only_itself():
    def study(method):
        with compilations.recorded() as names:
            result = jaxsde.monte_carlo(TRUTH, {"m": method}, KEY, n_runs=2, free=BOXED, **PLAN)
        return result.runs["m"]["estimate"], sum("mapped_over_runs" in name for name in names)

    first, _ = study(short_bo("rbf"))
    second, n_compiled = study(short_bo("matern32"))
    assert n_compiled == 0
    assert not np.allclose(first, second)
    assert study(short_bo(["rbf", "matern32"]))[1] == 1


def test_what_is_compiled_ahead_is_what_the_runs_need(monkeypatch):
    free = OU(psd=4.0, obs_var=0.1, mean=0.0)
    study = experiment(TRUTH, {"m": short_bo("rbf")}, KEY, n_runs=2, free=free, n=17, dt=0.1)
    team = Team(jax.devices()[:1])
    runs.compile_rows_ahead(study, study.rows, team)
    # With these gone, only a program that has been traced already can run.
    for name in ("simulate_model", "unfinished", "finished", "kalman_filter"):
        monkeypatch.setattr(runs, name, None)
    for row in study.rows:
        [(_, chunk)] = runs.run_chunks(study, row, [0], team)
        assert np.isfinite(chunk["log_likelihood"]).all()


def test_a_method_that_cannot_be_traced_fails_only_in_its_turn():
    study = experiment(TRUTH, {"m": jaxsde.Method()}, KEY, n_runs=2, n=17, dt=0.1)
    team = Team(jax.devices()[:1])
    runs.compile_rows_ahead(study, study.rows, team)
    with pytest.raises(jaxsde.InputError, match="needs a method search"):
        list(runs.run_chunks(study, "m", [0], team))


def test_blas_has_one_thread_while_runs_are_computed(monkeypatch):
    def blas_threads(*_):
        pools = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
        return {"threads": np.full(2, max(pool["num_threads"] for pool in pools))}

    monkeypatch.setattr(runs, "run_indices", blas_threads)
    study = experiment(TRUTH, [], KEY, n_runs=2, n=17, dt=0.1)
    with threadpoolctl.threadpool_limits(2, "blas"):
        [(_, during)] = runs.run_chunks(study, "truth", [0], Team(jax.devices()[:1]))
        assert (during["threads"][0], blas_threads()["threads"][0]) == (1, 2)


@pytest.mark.parametrize("effort", CompilerEffort)
def test_every_effort_maps_the_arrays_and_keeps_the_rest(effort):
    def stage(shared, one):
        return {"sum": shared + one[0].sum(), "name": one[1] + "!"}

    each = np.arange(6.0).reshape(3, 2), "a"
    result = over_runs(stage, mesh_for(1), np.array(10.0), each, effort)
    assert (result["sum"].tolist(), result["name"]) == ([11, 15, 19], "a!")


def test_only_a_short_search_in_a_small_study_goes_unoptimised():
    def effort(method, truth=TRUTH, n_runs=100, **plan):
        return effort_for(experiment(truth, [], KEY, n_runs=n_runs, **plan or PLAN), method)

    assert effort(None) is effort(MLE()) is effort(EM.paper()) is CompilerEffort.LEAST
    assert effort(EnsembleBO()) is effort(MLE(n_starts=50)) is CompilerEffort.SOME
    assert effort(MLE(), n_runs=1000) is CompilerEffort.FULL
    assert effort(MLE(), CAR([3.0, 5.0], 1.0, 0.1, 0.0)) is CompilerEffort.FULL
    assert effort(MLE(), t=np.arange(41.0) ** 1.5) is CompilerEffort.FULL


def test_an_option_in_xla_flags_is_not_overridden(monkeypatch):
    level = "xla_backend_optimization_level"
    monkeypatch.setenv("XLA_FLAGS", f"--{level}=3")
    assert level not in hints.compiler_options(True, hints.OPTIMISED)
    monkeypatch.delenv("XLA_FLAGS")
    assert hints.compiler_options(True, hints.OPTIMISED)[level] == 2
