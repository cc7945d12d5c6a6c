"""Fit continuous-time linear stochastic systems to noisy samples."""

from jaxsde._core.discretization import StateSpace, discretize, state_space
from jaxsde._core.filtering import Filtered, kalman_filter
from jaxsde._core.likelihood import log_likelihood
from jaxsde._core.prediction import Prediction, predict, sample_states
from jaxsde._core.simulation import Simulation, simulate
from jaxsde._core.smoothing import Smoothed, smooth
from jaxsde._errors import InputError
from jaxsde._estimate.em import EM
from jaxsde._estimate.fit import fit
from jaxsde._estimate.mle import MLE, SteadyStateMLE
from jaxsde._estimate.result import FitResult, Status
from jaxsde._io.datasets import load_dataset
from jaxsde._io.reading import Reading, read_series
from jaxsde._models.free import Free
from jaxsde._models.linear import LinearSDE
from jaxsde._models.model import Model
from jaxsde._models.named import CAR, CARMA, OU, IntegratedRandomWalk, RandomWalk, WhiteNoise
from jaxsde._models.series import Series
from jaxsde._optimize.bo import EnsembleBO
from jaxsde._optimize.maximize import Maximum, maximize
