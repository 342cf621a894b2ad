"""The molecule in a PySCF checkpoint, which is JSON text. The container around it is left to HDF5."""

import shutil
import tempfile
from pathlib import Path

import h5py
import numpy as np

from fuzzing.molden import INPUTS
from torchqmc import load_orbitals

with h5py.File(INPUTS / "lih_cisd.chk") as _file:
    SEEDS = [_file["mol"][()]]


def read(path: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        with h5py.File(checkpoint := shutil.copy(INPUTS / "lih_cisd.chk", folder), "r+") as file:
            del file["mol"]
            file["mol"] = np.bytes_(path.read_bytes() or b" ")
        load_orbitals(checkpoint)
