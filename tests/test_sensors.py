"""The Allan deviation of a model, and a sensor's terms, against dense algebra and closed forms."""

import json
import math

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose

import jaxsde
from jaxsde import OU, InputError, RandomWalk, allan_deviation, sensor_noise
from jaxsde._cli.main import main

GYRO = OU(1 / 0.0056, sd=0.3, obs_var=0.02, mean=0) + OU(1 / 171, sd=0.02, obs_var=0, mean=0)
WALKING = OU(0.01, psd=2e-7, obs_var=0.01, mean=0) + RandomWalk(1e-9, 0)


def test_the_allan_deviation_is_that_of_the_dense_covariance():
    t, dt = 50.0 * np.arange(14), 50.0
    K = oracle.carma([0.01], [], 2e-7, 0.01, 0, t, 0 * t).K + 1e-9 * np.minimum.outer(t, t)
    windows = [np.repeat([-1 / m, 1 / m, 0], [m, m, 14 - 2 * m]) for m in (1, 2, 7)]
    expected = [math.sqrt(w @ K @ w / 2) for w in windows]
    assert_allclose(allan_deviation(WALKING, [50, 100, 350], dt), expected, rtol=1e-12)
    assert_allclose(allan_deviation(WALKING, 1e10, dt), math.sqrt(1e-9 * 1e10 / 3), rtol=1e-7)
    with pytest.raises(InputError, match="one step"):
        allan_deviation(WALKING, 1.0, dt)
    with pytest.raises(InputError, match="changes with time"):
        allan_deviation(jaxsde.IntegratedRandomWalk(1.0, 1.0), 1.0, 1.0)


def test_a_fast_part_is_white_noise_and_a_slow_one_a_bias():
    noise, a = sensor_noise(GYRO, "deg/s", dt=0.01), math.exp(-0.01 / 0.0056)
    white, psd = 0.01 * (0.02 + 0.09 * (1 + a) / (1 - a)), 2 * 0.02**2 / 171
    tau = np.geomspace(1, 100, 2000)
    x = tau / 171
    curve = np.sqrt(
        white / tau + psd * 171 / x * (1 - (3 - 4 * np.exp(-x) + np.exp(-2 * x)) / 2 / x)
    )
    assert_allclose([noise.noise_density, noise.correlation_time], [math.sqrt(white), 171])
    assert_allclose(noise.allan_minimum, 3600 * curve.min(), rtol=1e-3)
    assert_allclose(noise.rate_random_walk, math.sqrt(psd) * 3600**1.5)
    assert 0.85 < noise.bias_random_walk / noise.rate_random_walk < 1
    in_minutes = OU(60 / 0.0056, sd=0.3, obs_var=0.02, mean=0) + OU(60 / 171, None, 0, 0, sd=0.02)
    same = sensor_noise(in_minutes, "°/s", dt=0.01 / 60, time_unit="min")
    assert_allclose(*([getattr(one, name) for name in noise.units] for one in (same, noise)))


def test_flicker_has_its_density_as_bias_instability():
    flicker = jaxsde.PowerLaw(1.0, psd=25.0, obs_var=1e4, mean=0, band=(1e-5, 5.0))
    noise = sensor_noise(flicker, "ug", dt=0.1)
    assert_allclose([noise.noise_density, noise.bias_instability], [1e3**0.5, 5], rtol=0.05)
    assert math.isnan(noise.correlation_time) and math.isnan(noise.rate_random_walk)


def test_kalibr_gets_si_units_and_no_invented_sensor(tmp_path):
    def written(*axes):
        jaxsde.save_kalibr(path := tmp_path / "imu.yaml", *axes)
        lines = (line.partition("#")[0].strip() for line in path.read_text().splitlines())
        return dict(line.split(": ") for line in lines if line)

    gyro, accelerometer = (sensor_noise(WALKING, unit, dt=0.01) for unit in ("deg/s", "g"))
    assert gyro.rate_random_walk == pytest.approx(1e-9**0.5 * 3600**1.5)
    assert not any(key.startswith("accelerometer") for key in written(gyro))
    both = written(gyro, accelerometer)
    assert (both["rostopic"], float(both["update_rate"])) == ('"/imu0"', 100)
    assert float(both["gyroscope_noise_density"]) == pytest.approx(math.radians(0.01))
    assert float(both["accelerometer_noise_density"]) == pytest.approx(0.0980665)
    assert 0.8 < float(both["gyroscope_random_walk"]) / math.radians(2.01e-7**0.5) < 1
    with pytest.raises(InputError, match="positive gyroscope_random_walk"):
        written(sensor_noise(OU(50.0, 1.0, 0.01, 0) + OU(9.0, 1.0, 0, 0), "rad/s", dt=0.01))


def test_the_command_converts_the_unit_of_time(tmp_path, capsys):
    y = np.random.default_rng(0).normal(size=200)
    np.savetxt(path := tmp_path / "log.txt", y)
    command = ["fit", str(path), "--model", "white-noise", "--sensor", "mg", "--json"]
    assert main(command) == 1 and "--dt" in capsys.readouterr().err
    assert main([*command, "--dt", "10", "--time-unit", "ms", "--intervals", "wald"]) == 0
    found = json.loads(capsys.readouterr().out)["sensor"]
    assert found["noise_density"] == pytest.approx(1000 * y.std() * 0.01**0.5, rel=1e-4)
    assert (found["sample_rate"], found["bias_instability"]) == (100, None)
