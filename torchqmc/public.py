"""The public interface. What is listed here keeps working in every later release; the rest may change."""

from torchqmc.api import dmc, optimize, scf, trial_wavefunction, vmc
from torchqmc.errors import ConvergenceError, InputError, SamplingError, TorchQMCError
from torchqmc.report.storage import load_wavefunction, save_wavefunction
from torchqmc.runtime.monitor import Monitor
from torchqmc.stats.estimate import Estimate
from torchqmc.stats.reblocking import reblock
from torchqmc.systems.hooke import Hooke
from torchqmc.systems.molecule import Molecule

__all__ = [
    "ConvergenceError",
    "Estimate",
    "Hooke",
    "InputError",
    "Molecule",
    "Monitor",
    "SamplingError",
    "TorchQMCError",
    "dmc",
    "load_wavefunction",
    "optimize",
    "reblock",
    "save_wavefunction",
    "scf",
    "trial_wavefunction",
    "vmc",
]
