"""Density-fitted Coulomb and exchange matrices of a large molecule, from integrals that stay in memory.

PySCF keeps the integrals of all pairs of functions in double precision, and those of C60 fill 7 GB of disk. Here
distant pairs are dropped and the rest are rounded to single precision, which changes the energy less than the fit does.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.linalg import blas, cholesky, lapack

from torchqmc.extras import require
from torchqmc.private_names import libcint_tables
from torchqmc.runtime.memory import capacity

LARGEST_DENSE = 1e9
"""In bytes. Smaller tables of integrals are left to PySCF."""

WEAKEST_PAIR, SHARE_OF_LEAST_NORM = 3e-5, 0.03
"""A pair is dropped if the root of its own repulsion is below the first number, and below this share of the least
eigenvalue of the overlap matrix. A basis that is nearly dependent would magnify what is left out."""

STRONG_PAIR = 1e-2
"""The integrals of a stronger pair are made orthonormal in double precision, since they cancel in that sum."""

LEAST_NORM = 1e-6
"""A basis with a smaller eigenvalue needs double precision."""

WEAKEST_PRIMITIVES = 1e-7
"""Products of two primitive Gaussians that are smaller than this are not integrated."""

FITTING_AT_ONCE = 256

MEMORY_SHARE = 0.8
"""Of the machine's memory, the most that the table could take if no further pair were dropped."""


def dense_bytes(mol: Any, auxiliary_basis: str | None) -> int:
    """The size of PySCF's own table."""
    return 4 * mol.nao**2 * _fitting_functions(mol, auxiliary_basis).nao


def _fitting_functions(mol: Any, auxiliary_basis: str | None) -> Any:
    return require("pyscf.df.addons", "orbitals=gaussian").make_auxmol(mol, auxiliary_basis)


class CompactFit:
    """The integrals (P|mn) of the fitting functions P, which are orthonormal in the Coulomb metric."""

    def __init__(self, mol: Any, auxiliary: Any, least_norm: float) -> None:
        self.mol, self.auxiliary, self.overlap = mol, auxiliary, mol.intor_symmetric("int1e_ovlp")
        self.weakest = min(WEAKEST_PAIR, SHARE_OF_LEAST_NORM * least_norm)

    @classmethod
    def of(cls, mol: Any, auxiliary_basis: str | None) -> "CompactFit | None":
        """None if the molecule is small, if its basis needs every digit, or if even this table needs the disk."""
        if dense_bytes(mol, auxiliary_basis) < LARGEST_DENSE:
            return None
        least_norm = np.linalg.eigvalsh(mol.intor_symmetric("int1e_ovlp"))[0]
        fit = cls(mol, _fitting_functions(mol, auxiliary_basis), least_norm)
        has_room = 4 * fit.most_pairs * fit.auxiliary.nao < MEMORY_SHARE * capacity(torch.device("cpu"))
        return fit if least_norm > LEAST_NORM and has_room and fit.metric_root is not None else None

    @cached_property
    def near(self) -> np.ndarray:
        """`[functions, functions]`: whether the atoms of a pair overlap enough for it to be integrated."""
        starts, ends = self.mol.aoslice_by_atom()[:, 2:].T
        starts, sizes = starts[ends > starts], (ends - starts)[ends > starts]
        largest = np.maximum.reduceat(np.maximum.reduceat(abs(self.overlap), starts, 0), starts, 1)
        return (largest > self.weakest).repeat(sizes, 0).repeat(sizes, 1)

    @property
    def most_pairs(self) -> int:
        return int(np.tril(self.near).sum())

    def serve(self, fitting: Any) -> None:
        """Takes over the symmetric matrices of a `DF` object of PySCF, which builds its own integrals for all else."""
        theirs = fitting.get_jk

        def get_jk(dm: Any, hermi: int = 1, with_j: bool = True, with_k: bool = True, *rest: Any) -> tuple[Any, Any]:
            if any(rest[1:]) or not np.allclose(dm, np.swapaxes(dm, -1, -2)):  # the range of a screened interaction
                return theirs(dm, hermi, with_j, with_k, *rest)
            densities = np.reshape(dm, (-1, *self.overlap.shape))
            coulomb = self.coulomb(densities).reshape(np.shape(dm)) if with_j else None
            return coulomb, np.reshape(list(map(self.exchange, densities)), np.shape(dm)) if with_k else None

        fitting.get_jk = get_jk

    @cached_property
    def metric_root(self) -> np.ndarray | None:
        try:
            return cholesky(self.auxiliary.intor("int2c2e", hermi=1), lower=True)
        except np.linalg.LinAlgError:
            return None

    def coulomb(self, densities: np.ndarray) -> np.ndarray:
        """A dropped pair feels the electrons as if they sat on the nuclei, and so still sees a neutral molecule."""
        (rows, columns), parts = self._integrals
        charges = densities[:, rows, columns] * np.where(rows == columns, 1, 2)
        potentials = np.zeros_like(charges)
        for part in parts:
            exact = part.astype(float)
            potentials += charges @ exact @ exact.T
        matrices = np.zeros_like(densities)
        matrices[:, rows, columns] = matrices[:, columns, rows] = potentials
        for first, second in ((self._far_potential, self.overlap), (self.overlap, self._far_potential)):
            matrices += first * np.tensordot(densities, second, 2)[:, None, None]
        return matrices

    def exchange(self, density: np.ndarray) -> np.ndarray:
        weights, vectors = np.linalg.eigh(density)
        matrix, scaled = np.zeros_like(density), vectors * np.sqrt(abs(weights))
        for sign in (1, -1):
            orbitals = scaled[:, sign * weights > 1e-9 * abs(weights).max()].astype(np.float32)
            nearby = [orbitals[partners].T for partners, _ in self._neighbours]
            for part in self._integrals[1] if orbitals.size else ():
                half = np.empty((len(density), orbitals.shape[1], part.shape[1]), np.float32)
                for row, near, (_, pairs) in zip(half, nearby, self._neighbours, strict=True):
                    np.matmul(near, part[pairs], out=row)
                flat = half.reshape(len(density), -1)
                matrix += sign * (flat @ flat.T)
        return matrix

    @cached_property
    def _places(self) -> np.ndarray:
        """The row of each pair in the integrals, or -1."""
        (rows, columns), places = self._integrals[0], np.full(self.overlap.shape, -1)
        places[rows, columns] = places[columns, rows] = np.arange(len(rows))
        return places

    @cached_property
    def _neighbours(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each function, its partners and the rows of those pairs."""
        return [(np.flatnonzero(row >= 0), row[row >= 0]) for row in self._places]

    @cached_property
    def _far_potential(self) -> np.ndarray:
        """That of one electron which is spread over the nuclei, for the dropped pairs."""
        return -self.mol.intor_symmetric("int1e_nuc") * (self._places < 0) / self.mol.atom_charges().sum()

    @cached_property
    def _integrals(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """The two functions of each pair, and the integrals `[pairs, P]` in parts along P."""
        assert self.metric_root is not None
        root, pairs, filled = self.metric_root, [], 0
        inverse = np.asfortranarray(lapack.dtrtri(root, lower=True)[0])
        single, scales = inverse.astype(np.float32), 1 / np.linalg.norm(root, axis=1)
        widths = np.diff([*range(0, len(root), FITTING_AT_ONCE), len(root)])
        parts = [np.empty((self.most_pairs, width), np.float32) for width in widths]  # unwritten rows take no memory
        for functions, integrals in self._by_atom():
            sizes = abs(integrals * scales).max(1)
            strong = sizes > STRONG_PAIR
            for chosen, matrix in ((strong, inverse), (~strong & (sizes > self.weakest / 2), single)):
                columns = integrals[chosen].astype(matrix.dtype, copy=False).T
                fitted = blas.get_blas_funcs("trmm", [matrix])(1, matrix, columns, lower=True, overwrite_b=True).T
                for part, rows in zip(parts, np.split(fitted, widths.cumsum()[:-1], 1), strict=True):
                    part[filled : filled + len(rows)] = rows
                pairs.append(functions[:, chosen])
                filled += len(fitted)
        return np.concatenate(pairs, 1), [part[:filled] for part in parts]

    def _by_atom(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The pairs `[2, pairs]` of an atom's functions with those of earlier atoms nearby, and their integrals."""
        gto, mol = require("pyscf.gto", "orbitals=gaussian"), self.mol
        with mol.with_integral_screen(WEAKEST_PRIMITIVES):
            tables = gto.conc_env(*libcint_tables(mol), *libcint_tables(self.auxiliary))
        name, fitting = "int3c2e_cart" if mol.cart else "int3c2e_sph", (mol.nbas, len(tables[1]))
        optimizer, atoms = gto.moleintor.make_cintopt(*tables, name), mol.aoslice_by_atom()
        for atom, (*shells, start, end) in enumerate(atoms):
            blocks, functions = [], []
            for *theirs, first, last in atoms[: atom + 1]:
                if self.near[start:end, first:last].any():
                    block = gto.getints(name, *tables, (*shells, *theirs, *fitting), cintopt=optimizer)
                    rows, columns = np.nonzero(np.arange(start, end)[:, None] >= np.arange(first, last))
                    blocks.append(block[rows, columns])
                    functions.append(np.stack([start + rows, first + columns]))
            if blocks:
                yield np.concatenate(functions, 1), np.concatenate(blocks)
