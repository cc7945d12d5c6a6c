"""Fit continuous-time stochastic systems to noisy samples."""

from jaxsde._core.prediction import Prediction
from jaxsde._core.simulation import Simulation
from jaxsde._core.square_root.filtering import Filtered
from jaxsde._core.square_root.smoother import Smoothed
from jaxsde._errors import InputError
from jaxsde._estimate.fit import fit
from jaxsde._estimate.methods.bo import EnsembleBO
from jaxsde._estimate.methods.em import EM
from jaxsde._estimate.methods.mle import MLE, REML, SteadyStateMLE
from jaxsde._estimate.methods.subspace import Subspace
from jaxsde._estimate.problem import Method, Problem
from jaxsde._estimate.result import FitResult, Peaks, Status
from jaxsde._estimate.tracking.track import Track, track
from jaxsde._models.approximations import GaussianFilter, Measurement, Particles, Poisson, StudentT
from jaxsde._models.black_box import BlackBox
from jaxsde._models.channels import Channels, VectorOU
from jaxsde._models.delay import Delay
from jaxsde._models.free import Free
from jaxsde._models.linear import LinearSDE
from jaxsde._models.modal import Modal
from jaxsde._models.model import Coordinate, Model
from jaxsde._models.named import CAR, CARMA, OU, IntegratedRandomWalk, RandomWalk, WhiteNoise
from jaxsde._models.nonlinear import NonlinearSDE
from jaxsde._models.regressors import Regression, Seasonal, Steps, Trend
from jaxsde._models.scales import Range, Scales
from jaxsde._models.series import Series
from jaxsde._models.short_rates import CIR, CKLS
from jaxsde._models.spectra import Matern, Oscillator, PowerLaw
from jaxsde._models.transfer_function import TransferFunction
from jaxsde._models.varying import Varying
from jaxsde._optimize.asking import Search, start_search
from jaxsde._optimize.maximize import Maximum, maximize
from jaxsde._reading import Reading, read_series
from jaxsde._reading.datasets import load_dataset
from jaxsde._reports.conversions import to_arviz, to_control, to_scipy
from jaxsde._reports.kalibr import save_kalibr
from jaxsde._reports.plots import plot
from jaxsde._reports.sensors import SensorNoise, Vibration, sensor_noise
from jaxsde._reports.study import MonteCarlo
from jaxsde._reports.summary import summary
from jaxsde._saving.filters import load_filter, save_filter
from jaxsde._saving.models import load_model, save_model
from jaxsde._saving.searches import load_search, save_search
from jaxsde._study.catalogue import fit_each
from jaxsde._study.monte_carlo import monte_carlo
from jaxsde._study.scenarios import Scenario, paper_scenarios
from jaxsde._trust.bootstrap import Bootstrap, bootstrap
from jaxsde._trust.bounds import crlb, van_trees
from jaxsde._trust.derived import derived_values
from jaxsde._trust.diagnostics import Check, diagnose, nis_consistency
from jaxsde._trust.finding import Candidate, Discovery, SearchInterrupted, find_model
from jaxsde._trust.forecasts import predict, predict_parts
from jaxsde._trust.holdout.backtesting import Backtest, backtest
from jaxsde._trust.holdout.validation import Validation, validate
from jaxsde._trust.intervals import Interval, intervals
from jaxsde._trust.posterior import Posterior, observe, sample_posterior
from jaxsde._trust.profiles import Profile, profile
from jaxsde._trust.responses.bands import Band
from jaxsde._trust.responses.curves import (
    FrequencyResponse,
    frequency_response,
    spectrum,
    step_response,
)
from jaxsde._trust.responses.roots import PolesAndZeros, poles_and_zeros
from jaxsde._trust.selection import Selection, select
from jaxsde._verbs.allan import allan_deviation
from jaxsde._verbs.discretization import StateSpace, discretize, state_space
from jaxsde._verbs.filtering import kalman_filter
from jaxsde._verbs.leave_one_out import LeftOut, leave_one_out
from jaxsde._verbs.likelihood import log_likelihood, which_filter
from jaxsde._verbs.prediction import sample_states
from jaxsde._verbs.simulation import simulate
from jaxsde._verbs.smoothing import smooth
from jaxsde._verbs.stepping.verbs import FilterState, filter_init, filter_step
from jaxsde._verbs.varying_values import varying_values

__all__ = [
    "CAR",
    "CARMA",
    "CIR",
    "CKLS",
    "EM",
    "MLE",
    "OU",
    "REML",
    "Backtest",
    "Band",
    "BlackBox",
    "Bootstrap",
    "Candidate",
    "Channels",
    "Check",
    "Coordinate",
    "Delay",
    "Discovery",
    "EnsembleBO",
    "FilterState",
    "Filtered",
    "FitResult",
    "Free",
    "FrequencyResponse",
    "GaussianFilter",
    "InputError",
    "IntegratedRandomWalk",
    "Interval",
    "LeftOut",
    "LinearSDE",
    "Matern",
    "Maximum",
    "Measurement",
    "Method",
    "Modal",
    "Model",
    "MonteCarlo",
    "NonlinearSDE",
    "Oscillator",
    "Particles",
    "Peaks",
    "Poisson",
    "PolesAndZeros",
    "Posterior",
    "PowerLaw",
    "Prediction",
    "Problem",
    "Profile",
    "RandomWalk",
    "Range",
    "Reading",
    "Regression",
    "Scales",
    "Scenario",
    "Search",
    "SearchInterrupted",
    "Seasonal",
    "Selection",
    "SensorNoise",
    "Series",
    "Simulation",
    "Smoothed",
    "StateSpace",
    "Status",
    "SteadyStateMLE",
    "Steps",
    "StudentT",
    "Subspace",
    "Track",
    "TransferFunction",
    "Trend",
    "Validation",
    "Varying",
    "VectorOU",
    "Vibration",
    "WhiteNoise",
    "allan_deviation",
    "backtest",
    "bootstrap",
    "crlb",
    "derived_values",
    "diagnose",
    "discretize",
    "filter_init",
    "filter_step",
    "find_model",
    "fit",
    "fit_each",
    "frequency_response",
    "intervals",
    "kalman_filter",
    "leave_one_out",
    "load_dataset",
    "load_filter",
    "load_model",
    "load_search",
    "log_likelihood",
    "maximize",
    "monte_carlo",
    "nis_consistency",
    "observe",
    "paper_scenarios",
    "plot",
    "poles_and_zeros",
    "predict",
    "predict_parts",
    "profile",
    "read_series",
    "sample_posterior",
    "sample_states",
    "save_filter",
    "save_kalibr",
    "save_model",
    "save_search",
    "select",
    "sensor_noise",
    "simulate",
    "smooth",
    "spectrum",
    "start_search",
    "state_space",
    "step_response",
    "summary",
    "to_arviz",
    "to_control",
    "to_scipy",
    "track",
    "validate",
    "van_trees",
    "varying_values",
    "which_filter",
]
