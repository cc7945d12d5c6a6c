"""A share of the checks that every argument counts, and that how a model is stated does not."""

import pytest

from generated import arguments, restatements

QUICK = [call for call in arguments.CALLS if not call.is_costly]


def test_every_argument_of_every_public_name_is_changed_by_some_call():
    assert not list(arguments.uncovered())


@pytest.mark.slow
@pytest.mark.parametrize("call", QUICK, ids=lambda call: call.name)
def test_an_argument_changes_the_result_or_is_refused(call):
    assert not list(call.ignored())


def test_an_argument_that_is_ignored_is_found():
    def forgetful(x, scale):
        return 2 * x

    call = arguments.Call(
        "f", {"x": 1.0, "scale": 1.0}, {"x": 2.0, "scale": 2.0}, float, False, forgetful
    )
    assert [text.split("=")[0] for text in call.ignored()] == ["f(scale"]


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "method"), [(1, "MLE"), (1, "REML"), (0, "SteadyStateMLE")])
def test_far_bounds_and_a_class_of_ones_own_change_nothing(seed, method):
    assert not list(restatements.differences(seed, [method]))
