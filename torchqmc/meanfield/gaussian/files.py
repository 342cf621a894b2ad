"""Orbital files of any known format, which their content tells apart."""

import json
from pathlib import Path
from typing import Any

import h5py

from torchqmc.errors import InputError
from torchqmc.meanfield.gaussian.contents import require_orthonormal
from torchqmc.meanfield.gaussian.molden import read_molden
from torchqmc.meanfield.gaussian.objects import active_space_amplitudes, by_spin, from_pyscf, from_tables
from torchqmc.meanfield.gaussian.reference import GaussianReference, occupied_determinant
from torchqmc.meanfield.gaussian.trexio_file import read_trexio
from torchqmc.systems.pseudopotential import Ecp


def read_orbitals(path: Path, ecp: Ecp = None, charge: int | None = None) -> GaussianReference:
    """`ecp` names the pseudopotential of a file that holds none, and `charge` confirms that of an ion."""
    try:
        if path.is_file() and h5py.is_hdf5(path):
            with h5py.File(path) as file:
                if "mol" in file:
                    return _read_checkpoint(file, path)
            return read_trexio(path).state(path, ecp, charge)
        if path.is_dir() and not (path / "nucleus.txt").is_file():
            raise InputError(
                f"'{path}' is a folder, but not one of TREXIO: an earlier run's is given as wavefunction=."
            )
        return (read_trexio if path.is_dir() else read_molden)(path).state(path, ecp, charge)
    except InputError:
        raise
    except (OSError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"'{path}' is damaged or truncated ({' '.join(str(error).split())}).") from None


def _read_checkpoint(file: h5py.File, path: Path) -> GaussianReference:
    """PySCF's own reader would evaluate text from the file."""
    mol, group = json.loads(file["mol"][()]), file["mcscf" if "mcscf" in file else "scf"]
    if "a" in mol or mol.get("_pseudo"):
        raise InputError(f"'{path}' holds a periodic cell or GTH pseudopotentials, which cannot be sampled.")

    def read(name: str) -> object:
        parts = group.get(f"{name}__from_list__")
        return group[name][()] if parts is None else [part[()] for part in parts.values()]

    if "mcscf" not in file:
        amplitudes = occupied_determinant(by_spin(read("mo_occ"), 1))
    elif "ci" in group:
        amplitudes = active_space_amplitudes(read("ci"), read("ncore"), int(group["ncas"][()]), read("nelecas"))
    else:
        raise InputError(f"'{path}' holds CASSCF orbitals without their CI vector: set chk_ci = True in PySCF.")
    state = from_tables(mol, read("mo_coeff"), amplitudes, float(group["e_tot"][()]), {})
    require_orthonormal(state.basis, state.orbitals, amplitudes, path)
    return state


def reference_from(source: Any, ecp: Ecp = None, charge: int | None = None) -> GaussianReference:
    """From the path of a file, or from a PySCF object."""
    return (
        read_orbitals(Path(source).expanduser(), ecp, charge) if isinstance(source, str | Path) else from_pyscf(source)
    )
