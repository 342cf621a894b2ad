"""The rotations and reflections that leave a molecule as it is, and averages over them."""

import itertools
from typing import NamedTuple

import numpy as np

from torchqmc.systems.base import System

TOLERANCE = 3e-4
"""In bohr. An image of a nucleus may miss by this much, which allows for four decimals of an angstrom."""

ROUNDING = 1e-5
"""Smaller entries of an average over the group come only from that tolerance."""

CUBE = np.array(
    [
        np.diag(signs)[list(order)]
        for order in itertools.permutations(range(3))
        for signs in itertools.product((1.0, -1.0), repeat=3)
    ]
)


class PointGroup(NamedTuple):
    """Operations about the `centre`. Those of an atom or a linear molecule are the ones that map a cube to itself.

    Attributes:
        rotations: `[operations, 3, 3]`, beginning with the identity.
        images: `[operations, atoms]`, the atom on which each atom lands.
    """

    centre: np.ndarray
    rotations: np.ndarray
    images: np.ndarray

    @classmethod
    def trivial(cls, system: System) -> "PointGroup":
        return cls(np.zeros(3), np.eye(3)[None], np.arange(len(system.nuclei))[None])

    @classmethod
    def of(cls, system: System) -> "PointGroup":
        """That of the nuclei of a molecule. Atoms with different pseudopotentials are different."""
        nuclei, kinds = system.nuclei.cpu().numpy(), system.centre_kinds.cpu().numpy()
        arms, rotations, images = nuclei - nuclei.mean(0), [], []
        for rotation in _candidates(arms, kinds):
            distances = np.linalg.norm((arms @ rotation.T)[:, None] - arms, axis=-1) + (kinds[:, None] != kinds)
            if distances.min(1).max() < TOLERANCE:
                rotations.append(rotation)
                images.append(distances.argmin(1))
        order = np.argsort([-np.trace(rotation) for rotation in rotations], stable=True)
        return cls(nuclei.mean(0), np.array(rotations)[order], np.array(images)[order])

    def subgroup(self, kept: np.ndarray) -> "PointGroup":
        """The operations that are `kept`, or only the identity if a product of them is not among them."""
        kept = np.append(True, kept[1:])
        rotations = self.rotations[kept]
        products = (rotations[:, None] @ rotations).reshape(-1, 9)
        closed = ((products @ rotations.reshape(-1, 9).T).max(1) > 3 - 1e-4).all()
        chosen = kept if closed else slice(1)
        return PointGroup(self.centre, self.rotations[chosen], self.images[chosen])

    def tensor_average(self, rank: int) -> np.ndarray:
        """The matrix that averages a flattened vector or matrix over the group."""
        return _projector([rotation if rank == 1 else np.kron(rotation, rotation) for rotation in self.rotations])

    def displacement_average(self) -> np.ndarray:
        """The same for a vector on each atom."""
        atoms = np.eye(self.images.shape[1])
        pairs = zip(self.images, self.rotations, strict=True)
        return _projector([np.kron(atoms[:, images], rotation) for images, rotation in pairs])


def _projector(representation: list[np.ndarray]) -> np.ndarray:
    mean = sum(representation) / len(representation)
    return np.where(abs(mean) > ROUNDING, mean, 0)


def _candidates(arms: np.ndarray, kinds: np.ndarray) -> list[np.ndarray]:
    """An operation is fixed, up to a mirror, by where it takes two atoms that are not in line with the centre."""
    lengths = np.linalg.norm(arms, axis=1)
    first = lengths.argmax()
    if lengths[first] < TOLERANCE:
        return list(CUBE)
    aside = np.linalg.norm(np.cross(arms, arms[first]), axis=1) / lengths[first]
    if aside.max() < TOLERANCE:
        frame = _frame(arms[first], np.eye(3)[abs(arms[first]).argmin()])
        return list(frame.T @ CUBE @ frame)
    second, found = aside.argmax(), []
    firsts, seconds = (
        np.flatnonzero((kinds == kinds[atom]) & (abs(lengths - lengths[atom]) < TOLERANCE)) for atom in (first, second)
    )
    start, apart = _frame(arms[first], arms[second]), np.linalg.norm(arms[first] - arms[second])
    for one, two in itertools.product(arms[firsts], arms[seconds]):
        if abs(np.linalg.norm(one - two) - apart) < 2 * TOLERANCE and np.cross(one, two).any():
            found += [_frame(one, two).T @ np.diag([1, 1, mirror]) @ start for mirror in (1, -1)]
    return found


def _frame(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Orthonormal rows: along the `first`, towards the `second`, and across both."""
    across = np.cross(first, second)
    rows = np.array([first, np.cross(across, first), across])
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)
