"""A seeded share of the generated tests, and a check of their oracle."""

import collections

import numpy as np
import oracle
import pytest
from oracle import assert_close
from scipy.linalg import expm

from generated import calibrate
from generated.cases import Structure, draw_case, draw_structure
from generated.exact import floats
from generated.parts import OU, Box, Lags, Linear, Modes, Rational, Walk
from generated.run import findings

MIXED = Linear(("diffuse", "given", "equilibrium"), 2, 1, "linear", has_initial_mean=True)
DOSED = Linear(("diffuse", "given", "equilibrium"), 2, 2, "impulse", "B", has_initial_mean=True)
FREE = (0, "psd", ()), (1, "rate", ())


@pytest.mark.parametrize(
    ("structure", "draws", "checks"),
    [
        (
            Structure((MIXED,), (8,), has_yerr=True),
            40,
            "likelihood predicted discretized backtested",
        ),
        (
            Structure((Linear(("diffuse",) * 3),), (8,), is_even=True),
            40,
            "filtered smoothed stepped",
        ),
        (
            Structure((Walk(1), OU()), (12,), free=FREE),
            20,
            "gradient bound simulated smoothed_slopes",
        ),
        (Structure((Rational(2, 1),), (640,), is_even=True), 8, "traced derived"),
        (Structure((Rational(2, 1), OU()), (12,), has_yerr=True), 10, "approximate"),
        (Structure((MIXED,), (9, 4), has_yerr=True), 20, "delayed"),
        (Structure((Lags(2, 2), OU()), (10,), is_even=True), 20, "likelihood delayed"),
        (Structure((Modes(2),), (10,)), 15, "likelihood"),
        (Structure((Box(2),), (10,)), 15, "likelihood"),
        (Structure((Rational(2, 1),), (9, 4), free=FREE[:1]), 20, "gradient batched"),
        (Structure((DOSED,), (8,)), 15, "likelihood predicted stepped discretized simulated"),
    ],
    ids=[
        "mixed starts",
        "confounded",
        "a sum",
        "a frozen gain",
        "as a nonlinear model",
        "a delay",
        "a transfer function",
        "modes",
        "a black box",
        "low order",
        "impulses",
    ],
)
def test_drawn_cases(structure, draws, checks):
    counts, names = collections.Counter(), checks.split()
    assert not list(findings(structure, range(draws), names, counts))
    assert counts["agreed"] >= 0.7 * draws * len(names)


@pytest.mark.slow
def test_drawn_gradients_by_the_adjoint():
    structure, counts = Structure((Rational(2, 1), OU()), (12,), free=FREE), collections.Counter()
    assert not list(findings(structure, range(20), ["approximate_gradient"], counts))
    assert counts["agreed"] >= 8


@pytest.mark.slow
@pytest.mark.parametrize("check", ["closed", "scanned", "runs"])
def test_drawn_cases_on_the_fast_paths(check):
    structure = Structure((Rational(3, 1), OU()), (120,) * 5, free=FREE)
    counts = collections.Counter()
    assert not list(findings(structure, range(4), [check], counts))
    assert counts["agreed"] >= 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "draw", "check"),
    [
        (915, 0, "filtered"),
        (907, 11, "bound"),
        (1400, 7, "on_accelerator"),
        (2125, 59, "filtered"),
        (2015, 19, "stepped"),
        (2810, 0, "smoothed"),
        (4001, 53, "derived"),
        (4008, 3, "gradient"),
        (4105, 28, "gradient_on_factors"),
        (4108, 3, "gradient_on_factors"),
        (4202, 8, "parallel_filter"),
        (308, 7, "backtested"),
        (310, 10, "backtested"),
        (119, 1, "bound"),
    ],
    ids=[
        "exact samples that just fix the diffuse states",
        "a mean that is nearly absorbed",
        "a variance that decays to nothing",
        "a diffuse column that one output passes to the next",
        "an exact first sample",
        "an open direction beside an unseen mode that grows",
        "states that cancel in an output",
        "the slope in a noise of 0, whose state has decayed",
        "that slope, for two states of no variance",
        "that slope, ahead of a state that has noise",
        "confounded states in the parallel scan",
        "a second output that sees only a sum of diffuse states",
        "variances that cancel in a forecast",
        "a dose at the first row",
    ],
)
def test_rare_draws(seed, draw, check):
    counts = collections.Counter()
    assert not list(findings(draw_structure(seed), [1000 * seed + draw], [check], counts))
    assert counts["agreed"] == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "draws", "check"),
    [
        (1218, [48, 59], "bound"),
        (2106, [37], "bound"),
        (2122, [26, 43], "filtered"),
        (2122, [26, 43], "stepped"),
        (2107, [7], "traced"),
        (2824, [30], "filtered"),
        (2824, [30], "stepped"),
        (4014, [0], "bound"),
        (5028, [49], "likelihood"),
        (5028, [49], "smoothed"),
    ],
    ids=[
        "a huge variance",
        "growth",
        "fast decay",
        "fast decay, in steps",
        "decay in a gap",
        "a rival whose other output starts late",
        "that rival, in steps",
        "a bound that hinges on a faint combination",
        "long growth with no noise",
        "that growth, in the smoother",
    ],
)
def test_what_rounding_would_swamp_is_refused(seed, draws, check):
    counts, seeds = collections.Counter(), [1000 * seed + draw for draw in draws]
    assert not list(findings(draw_structure(seed), seeds, [check], counts))
    assert counts["refused"] == len(draws)


@pytest.mark.slow
@pytest.mark.parametrize("check", ["filtered", "stepped"])
def test_an_exact_sample_fixes_its_state_while_others_are_open(check):
    structure, counts = Structure((Linear(("diffuse",) * 4, 3),), (10,)), collections.Counter()
    assert not list(findings(structure, [5201, 5214, 5511], [check], counts))
    assert counts["agreed"] == 3


@pytest.mark.slow
def test_looking_far_back_past_a_growing_mode_is_refused():
    structure, counts = Structure((Linear(("diffuse",) * 2, 2),), (10,)), collections.Counter()
    assert not list(findings(structure, [5175], ["predicted", "smoothed"], counts))
    assert (counts["refused"], counts["agreed"]) == (1, 1)


def test_drawn_fits():
    structure, counts = Structure((Walk(1), OU()), (60,), free=FREE), collections.Counter()
    names = [
        "maximum",
        "fit_in_other_units",
        "fit_reordered",
        "fit_with_missing_rows",
        "fit_with_trend",
    ]
    assert not list(findings(structure, range(10), names, counts))
    assert counts["agreed"] >= 15


def test_nearly_singular_noise_gives_the_value_or_a_refusal():
    outcomes = list(calibrate.outcomes(calibrate.singular, 2, range(30), ["factored"]))
    assert not [text for _, _, is_finding, text in outcomes if is_finding]
    assert 0 < sum(np.isnan(error) for _, error, _, _ in outcomes) < 15


def test_a_high_order_with_no_noise_keeps_every_real_variance():
    [(_, error, _, _)] = calibrate.outcomes(calibrate.car, 16, [3], ["smoothed"])
    assert error < 1e-4


def test_the_oracle_sees_a_diffuse_state_that_has_decayed():
    joint = draw_case(draw_structure(50), 50063).joints[0]
    assert joint.rank == 2
    assert joint.faintest > 0.1


def test_the_oracle_agrees_with_dense_algebra():
    structure, compared = Structure((Linear(("diffuse", "given", "given"), 2),), (6,)), 0
    for case in (draw_case(structure, seed, is_in_odd_units=False) for seed in range(24)):
        system, rows, joint = case.system, case.rows[0], case.joints[0]
        F, H, t = floats(system.F), floats(system.H), rows.t
        is_plain = (
            joint.has_density and joint.rank and joint.cancellation < 1e4 and t[-1] < 20 + t[0]
        )
        if not is_plain or np.isnan(rows.y[0]).all():
            continue
        states = oracle.started_states(F, floats(system.W), t, floats(system.first_law(0)[1]))
        flat = np.vstack([expm(F * (time - t[0]))[:, :1] for time in t])
        y, noise = rows.y - floats(system.mean), floats(system.obs_var)
        dense = oracle.Dense(states, H, y, noise, flat=flat)
        assert_close(float(joint.log_likelihood), dense.log_likelihood(), 1e-6)
        for ours, theirs in zip(joint.at(3), dense.smoothed()[:2], strict=False):
            assert_close(ours, theirs[3], 1e-6)
        compared += 1
    assert compared >= 3
