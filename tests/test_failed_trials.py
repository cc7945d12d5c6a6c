"""Ask and tell with failures, and with a search whose fields the user has set."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxsde
from jaxsde import EnsembleBO, InputError

METHOD = EnsembleBO(6, 24)
SEEDS = range(7)


def bowl(x):
    return -((x[0] - 0.3) ** 2) - (x[1] - 0.7) ** 2


def searched(f, seed, failing=(), failure=np.nan, n=30):
    search = jaxsde.start_search([0, 0], [1, 1], METHOD, jax.random.key(seed))
    for index in range(n):
        search = search.tell(failure if index in failing else f(search.ask()))
    return search


def median_regret(searches):
    return np.median([-search.result().value for search in searches])


@pytest.mark.parametrize("failing", [range(8), range(9, 17), range(22, 30), range(1, 30, 4)])
def test_failures_by_chance_do_not_mark_their_places(failing):
    assert median_regret(searched(bowl, seed, failing) for seed in SEEDS) < 1e-4


def test_an_infinite_value_is_a_failure_like_nan():
    with_nan = searched(bowl, 0, range(8))
    assert_array_equal(searched(bowl, 0, range(8), -np.inf).points, with_nan.points)


@pytest.mark.parametrize("failing", [(), range(1, 30, 4)])
def test_a_region_that_fails_is_avoided(failing):
    def half(x):
        return np.nan if x[0] > 0.5 else bowl(x)

    searches = [searched(half, seed, failing) for seed in SEEDS]
    assert median_regret(searches) < 1e-4
    assert np.mean([search.points[6:, 0] > 0.5 for search in searches]) < 0.2


def test_a_top_on_the_edge_of_a_region_is_approached():
    def cut(x):
        return np.nan if x[0] < 0.4 else bowl(x) + 0.1**2

    assert median_regret(searched(cut, seed) for seed in SEEDS) < 3e-3


def test_a_search_of_failures_alone_goes_on_to_new_places():
    points = searched(bowl, 0, range(30)).points
    gaps = np.linalg.norm(points[:, None] - points[None], axis=2) + np.eye(30)
    assert gaps.min() > 0.03


def test_a_search_with_failures_goes_on_from_its_file(tmp_path):
    search = searched(bowl, 0, [0, 1, 7, 8, 11], n=14)
    jaxsde.save_search(search, tmp_path / "search.json")
    assert_array_equal(jaxsde.load_search(tmp_path / "search.json").ask(), search.ask())


def test_every_field_of_a_search_is_read_or_refused():
    search = searched(bowl, 0, n=12)

    def told(lower=(0, 0), upper=(1, 1), method=METHOD, key=search.key, **record):
        fresh = jaxsde.start_search(lower, upper, method, key)
        points = record.get("points", search.points)
        for x, value in zip(points, record.get("values", search.values), strict=True):
            fresh = fresh.tell(value, x)
        return fresh

    for change in (
        {"lower": [-1, 0]},
        {"upper": [2, 2]},
        {"key": jax.random.key(1)},
        {"points": 1 - search.points},
        {"values": search.values[::-1]},
        {"points": search.points[:8], "values": search.values[:8]},
    ):
        changed = dataclasses.replace(search, **change)
        assert_array_equal(changed.ask(), told(**change).ask())
        assert (changed.ask() != search.ask()).any()
    for change, cause in [
        ({"values": search.values[:3]}, "one value for each point"),
        ({"upper": [0.1, 0.1]}, "point of the box"),
        ({"method": EnsembleBO(3, 4)}, "exceed"),
    ]:
        with pytest.raises(InputError, match=cause):
            dataclasses.replace(search, **change)
    with pytest.raises(ValueError, match="read-only"):
        search.values[0] = 1.0


def test_a_search_can_be_given_a_larger_budget():
    short = jaxsde.start_search([0, 0], [1, 1], EnsembleBO(6, 2))
    longer = dataclasses.replace(short, method=METHOD)
    for _ in range(12):
        longer = longer.tell(bowl(longer.ask()))
    assert_array_equal(longer.points, searched(bowl, 0, n=12).points)


def test_a_search_prints_its_values():
    search = jaxsde.start_search([0, 0], [1, 1], METHOD).tell(np.nan).tell(-2.5, [0.25, 0.5])
    for field in "n_told=2", "n_failed=1", "budget=30", "best_point=[0.25, 0.5]", "best_value=-2.5":
        assert field in repr(search)
