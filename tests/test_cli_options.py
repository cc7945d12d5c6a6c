import pytest

import jaxsde
from jaxsde import InputError
from jaxsde._cli.options import parse_model
from jaxsde._models.entries import free_entries, named_entries


@pytest.mark.parametrize(
    ("name", "kind", "free"),
    [
        ("OU", jaxsde.OU, "rate psd obs_var mean"),
        ("car3", jaxsde.CAR, "a0 a1 a2 psd obs_var mean"),
        ("carma2,1", jaxsde.CARMA, "a0 a1 b1 psd obs_var mean"),
        ("CARMA(2, 0)", jaxsde.CARMA, "a0 a1 psd obs_var mean"),
        ("random-walk", jaxsde.RandomWalk, "psd obs_var"),
        ("integrated-random-walk", jaxsde.IntegratedRandomWalk, "psd obs_var"),
        ("white-noise", jaxsde.WhiteNoise, "obs_var mean"),
        (
            "ou+random-walk+white-noise",
            jaxsde.Model,
            "ou.rate ou.psd random_walk.psd white_noise.obs_var",
        ),
    ],
)
def test_model_names(name, kind, free):
    model = parse_model(name)
    assert isinstance(model, kind)
    assert list(free_entries(model)) == free.split()


def test_fixing_and_freeing():
    model = parse_model("carma3,1", ["a0=3", "psd=2e-3", "b=0.5"], ["a2=1:", "mean=-5:-2"])
    assert (model.a[0], model.psd, model.b.tolist()) == (3, 0.002, [0.5])
    assert (model.a[2].lower, model.a[2].upper) == (1, None)
    assert (model.mean.lower, model.mean.upper) == (-5, -2)
    assert parse_model("car2", ["a=3,5"]).a.tolist() == [3, 5]


def test_a_bare_name_in_a_sum_sets_the_one_that_would_be_estimated():
    model = parse_model("ou+random-walk", ["rate=2", "obs_var=0.5", "random-walk.psd=3"])
    entries = named_entries(model)
    assert list(free_entries(model)) == ["ou.psd"]
    assert (entries["ou.rate"], entries["random_walk.psd"]) == (2, 3)
    assert entries["ou.obs_var"] + entries["random_walk.obs_var"] == 0.5


def test_errors_take_the_place_of_obs_var_unless_it_is_asked_for():
    assert parse_model("ou", has_errors=True).obs_var == 0
    assert parse_model("ou", ["obs_var=2"], has_errors=True).obs_var == 2
    assert "obs_var" in free_entries(parse_model("ou", [], ["obs_var"], has_errors=True))
    assert "white_noise.obs_var" in free_entries(parse_model("ou+white-noise", has_errors=True))


@pytest.mark.parametrize(
    ("name", "fixes", "frees", "message"),
    [
        ("arima", [], [], "no model 'arima'"),
        ("ou+", [], [], "no model ''"),
        ("car-2", [], [], "no model"),
        ("car0", [], [], "from 1 to 24"),
        ("car999999999", [], [], "from 1 to 24"),
        ("carma2,2", [], [], "q below p"),
        ("+".join(["ou"] * 9), [], [], "at most 8"),
        ("ou", ["tau=1"], [], "no parameter 'tau': use rate, psd"),
        ("ou", ["rate"], [], "NAME=VALUE"),
        ("ou", ["rate=nan"], [], "NAME=VALUE"),
        ("ou", ["obs_var=-1"], [], "must not be negative"),
        ("ou", ["rate=1"], ["rate"], "set twice"),
        ("car2", ["a=1"], [], "a=0.5,0.5"),
        ("car3", ["a=9,1,1"], [], "not stable"),
        ("ou", [], ["rate=1"], "LOW:HIGH"),
        ("ou", [], ["rate=2:1"], "crossed"),
        ("ou+ou", ["rate=1"], [], "ou1.rate or ou2.rate"),
        ("ou+random-walk", [], ["mean"], "cannot tell ou.mean"),
    ],
)
def test_refusals(name, fixes, frees, message):
    with pytest.raises(InputError, match=message):
        parse_model(name, fixes, frees)
