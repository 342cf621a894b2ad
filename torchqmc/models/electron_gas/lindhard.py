"""What is known of the infinite electron gas."""

import numpy as np

from torchqmc.models.electron_gas.system import ElectronGas
from torchqmc.stats.estimate import ArrayEstimate

MORONI_WAVE_NUMBERS = np.array([1.01, 1.51, 1.61, 1.81, 2.01, 2.42, 3.02])
_MORONI = {
    2: ([0.25, 0.64, 0.77, 0.84, 0.90, 1.04, 1.18], [0.01, 0.02, 0.01, 0.01, 0.07, 0.12, 0.09]),
    5: ([0.30, 0.67, 0.76, 0.88, 1.09, 1.28, 1.44], [0.02, 0.02, 0.01, 0.02, 0.06, 0.02, 0.04]),
    10: ([0.29, 0.67, 0.78, 0.92, 1.13, 1.32, 1.45], [0.01, 0.01, 0.01, 0.01, 0.04, 0.02, 0.04]),
}


def moroni(system: ElectronGas) -> ArrayEstimate | None:
    """G at `MORONI_WAVE_NUMBERS` times kF, from Moroni, Ceperley and Senatore, Phys. Rev. Lett. 75, 689 (1995)."""
    known = None if system.polarized else _MORONI.get(system.rs)  # type: ignore[call-overload]
    return ArrayEstimate(np.array(known[0]), np.array(known[1])) if known else None


def lindhard(system: ElectronGas, q: np.ndarray) -> np.ndarray:
    """The static response of free electrons."""
    x = q / (2 * system.fermi_wave_number)
    shape = 0.5 + (1 - x**2) / (4 * x) * np.log((1 + x) / abs(1 - x).clip(1e-300))
    return -system.kinds * system.fermi_wave_number / (2 * np.pi**2) * shape


def coulomb(q: np.ndarray) -> np.ndarray:
    return 4 * np.pi / q**2
