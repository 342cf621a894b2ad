"""What several test modules share. No test module imports another."""

from support.runs import QUICK, ROOT, configuration_keys, result, started
from support.statistics import assert_agrees
from support.systems import SYSTEMS, gaussian_state, generator, mean_field, random_positions
from support.wavefunctions import Exponential, Function, Gaussian, Hydrogenic, sampler_of, shaken, trial

__all__ = [
    "QUICK",
    "ROOT",
    "SYSTEMS",
    "Exponential",
    "Function",
    "Gaussian",
    "Hydrogenic",
    "assert_agrees",
    "configuration_keys",
    "gaussian_state",
    "generator",
    "mean_field",
    "random_positions",
    "result",
    "sampler_of",
    "shaken",
    "started",
    "trial",
]
