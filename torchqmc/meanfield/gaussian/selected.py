"""`orbitals.method=sci`: selected CI on natural orbitals."""

from dataclasses import replace

import numpy as np

from torchqmc.expansions.determinants import Amplitudes
from torchqmc.expansions.integrals import Integrals
from torchqmc.expansions.selection import selected_ci
from torchqmc.expansions.symmetry import parity_labels
from torchqmc.meanfield.gaussian.integrals import gaussian_integrals
from torchqmc.meanfield.gaussian.reference import GaussianReference
from torchqmc.runtime.monitor import Monitor
from torchqmc.stats.estimate import Estimate

MOST_FOR_ORBITALS = 5000
"""The determinants of the first selection, which only gives the natural orbitals."""


def selected_state(
    mean_field: GaussianReference, frozen: int, count: int, size: int, monitor: Monitor
) -> GaussianReference:
    """Of at most `size` determinants, in the first `count` orbitals, of which the first `frozen` stay filled."""
    system, (rows, amplitudes) = mean_field.system, mean_field.symmetry_adapted()
    integrals, start = (
        gaussian_integrals(system, mean_field.shared_orbitals(rows[:count]), frozen),
        next(iter(amplitudes)),
    )

    def report(determinants: int, energy: float) -> None:
        monitor.report({"energy": energy, "determinants": determinants}, status=f"{energy:.6f} Ha in {determinants}")

    with monitor.stage("selected ci"):
        state = selected_ci(integrals, start, min(size, MOST_FOR_ORBITALS), report)[1]
        labels = np.array(parity_labels(system, mean_field.shared_orbitals(rows[frozen:count])))
        rotation = _natural(integrals, state, labels, np.bincount(sum(start, ()), minlength=count)[frozen:])
        energy, state = selected_ci(integrals.rotated(rotation), start, size, report)
    rows = np.concatenate([rows[:frozen], rotation @ rows[frozen:count], rows[count:]])
    return replace(mean_field, orbitals=(rows, rows), amplitudes=state, energy=Estimate(energy, 0.0), eigenvalues={})


def _natural(integrals: Integrals, state: Amplitudes, labels: np.ndarray, filling: np.ndarray) -> np.ndarray:
    """`[new, old]`. The leading determinant keeps its `filling` of each symmetry, and unused orbitals their order."""
    density = integrals.density_matrix(integrals.strings_of(state), np.array(list(state.values())))
    density, rotation = density - 1e-9 * np.diag(np.arange(len(labels))), np.zeros_like(density)
    for label in np.unique(labels):
        inside = np.ix_(*[labels == label] * 2)
        rotation[inside] = np.linalg.eigh(-density[inside])[1].T
    return rotation[np.lexsort((-((rotation @ density) * rotation).sum(1), -filling))]
