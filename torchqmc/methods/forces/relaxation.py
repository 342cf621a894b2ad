"""Newton's steps towards a minimum, from noisy forces and the curvature of a model."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from torchqmc.methods.forces.frames import Frame
from torchqmc.methods.forces.internals import Internals
from torchqmc.methods.forces.modes import internal_modes
from torchqmc.run_warnings import RunWarning
from torchqmc.stats.estimate import ArrayEstimate, Estimate
from torchqmc.systems.molecule import Molecule
from torchqmc.systems.point_group import PointGroup
from torchqmc.wavefunctions.base import WaveFunction

LONGEST_STEP, SOFTEST = 0.25, 0.01
"""For any atom in bohr, and the least curvature that a step assumes in Hartree / bohr^2."""

MODEL_ERROR = 0.15
"""The share by which a step misses, because the model's curvature is not the true one."""

ZERO_WITHIN = 3
"""In error bars."""


@dataclass(frozen=True, eq=False)
class RelaxationResult:
    """The result of `relax`, in Hartree atomic units.

    Attributes:
        system: The molecule at the minimum, as all steps together estimate it.
        geometry: Its nuclei `[atoms, 3]`, with their statistical errors.
        bonds: The length of each bond, under the numbers of its two atoms, counted from 0.
        angles: The angle in degrees between each two bonds of an atom, under three numbers with that atom's in between.
        energy: The energy at the last geometry that was sampled.
        forces: The forces there.
        converged: Whether those are zero within three error bars, at the precision that was wanted.
        trajectory: A `Frame` for each geometry that was sampled.
        wavefunction: The trial function of the last one.
        warnings: A sentence for each problem that was found.
    """

    system: Molecule
    geometry: ArrayEstimate = field(repr=False)
    bonds: Internals
    angles: Internals
    energy: Estimate
    forces: ArrayEstimate = field(repr=False)
    converged: bool
    trajectory: list[Frame] = field(repr=False)
    wavefunction: WaveFunction = field(repr=False)
    warnings: list[RunWarning]


class Minimum(NamedTuple):
    """An estimate of where it lies.

    Attributes:
        nuclei, covariance: `[atoms, 3]`, and that of its flattened noise.
        residual: The mean square of the forces that may be left there, from noise and from the model.
    """

    nuclei: np.ndarray
    covariance: np.ndarray
    residual: float


def newton_step(frame: Frame, hessian: np.ndarray) -> Minimum:
    """It keeps the point group."""
    nuclei, forces = frame.system.nuclei.cpu().numpy(), frame.forces.mean.ravel()
    modes = internal_modes(nuclei, _symmetry_of_forces(frame)).reshape(-1, nuclei.size)
    curvatures, rotation = np.linalg.eigh(modes @ hessian @ modes.T)
    inverse = modes.T @ rotation / abs(curvatures).clip(SOFTEST) @ rotation.T @ modes
    step = (inverse @ forces).reshape(nuclei.shape)
    share = LONGEST_STEP / max(LONGEST_STEP, np.linalg.norm(step, axis=1).max())
    # The curvature also changes along the step, by about its own size over half a bohr.
    missed = 1 - share + MODEL_ERROR + 2 * share * np.linalg.norm(step, axis=1).max()
    residual = np.mean(frame.forces.error**2) + missed**2 * np.mean(forces**2)
    return Minimum(nuclei + share * step, inverse @ frame.covariance @ inverse, float(residual))


def _symmetry_of_forces(frame: Frame) -> PointGroup:
    """That over which they were averaged. No noise would come as near to it."""
    group, forces = PointGroup.of(frame.system), frame.forces.mean
    misses = [forces @ rotation.T - forces[images] for rotation, images in zip(*group[1:], strict=True)]
    return group.subgroup(abs(np.array(misses)).max((1, 2)) <= 1e-3 * abs(forces).max())


def pooled(minima: Sequence[Minimum]) -> Minimum:
    """Each counts by its precision. Far from the minimum that is Newton's method, and near it an average."""
    last = minima[-1]
    near = [minimum for minimum in minima if minimum.residual < 10 * last.residual and _consistent(minimum, last)]
    weights = np.array([1 / (minimum.residual + 1e-300) for minimum in near])
    residual, weights = 1 / weights.sum(), weights / weights.sum()
    nuclei, covariance = (np.tensordot(weights**power, [minimum[power - 1] for minimum in near], 1) for power in (1, 2))
    return Minimum(nuclei, covariance, residual)


def _consistent(first: Minimum, second: Minimum) -> bool:
    """On a flat surface, small forces do not mean that the minimum is near."""
    errors = np.sqrt((first.covariance + second.covariance).diagonal().clip(0))
    return bool((abs(first.nuclei - second.nuclei).ravel() <= 4 * errors + 1e-9).all())


def next_target(last: Frame | None, final: float) -> float:
    """The error that the next forces need. It is a small share of those that the step is likely to leave."""
    if last is None:
        return max(final, 5e-3)
    return max(final, wanted) if (wanted := 0.04 * abs(last.forces.mean).max()) > 2 * final else final


def at_rest(frame: Frame) -> bool:
    return bool((abs(frame.forces.mean) <= ZERO_WITHIN * frame.forces.error).all())
