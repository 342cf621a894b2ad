"""Wave functions and densities on disk: HDF5 with a JSON description, and no pickles.

A file is read into the classes that have been imported. The command and the public names import all of them.
"""

import io
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchqmc.checkpoint.storable import Arrays, Storable
from torchqmc.densities.base import SpinDensity
from torchqmc.errors import InputError
from torchqmc.io.folder import write_whole
from torchqmc.systems.base import System
from torchqmc.wavefunctions.base import WaveFunction

FORMAT_VERSION = 1


def save_wavefunction(psi: WaveFunction, folder: str | Path) -> None:
    """Write `psi` and its system to `folder`, from where `load_wavefunction` and `wavefunction=DIR` read them."""
    _save("wavefunction", psi, psi.system, folder)


def load_wavefunction(folder: str | Path) -> WaveFunction:
    """The wave function stored in a run's `folder`. Its system is `psi.system`."""
    return _load("wavefunction", folder)


def save_density(density: SpinDensity, folder: str | Path) -> None:
    """Write `density` to `folder`, from where `load_density` and `invert.density=DIR` read it."""
    _save("density", density, density.system, folder)


def load_density(folder: str | Path) -> SpinDensity:
    """The density stored in a run's `folder`, with all that an inversion needs."""
    return _load("density", folder)


@contextmanager
def new_hdf5(path: Path, version: int) -> Iterator[h5py.File]:
    """It is built in memory, as the library does not survive a full disk."""
    with h5py.File(buffer := io.BytesIO(), "w") as file:
        file.attrs["format_version"] = version
        yield file
    write_whole(path, buffer.getvalue())


def _save(kind: str, content: Storable, system: System, folder: str | Path) -> None:
    arrays = Arrays()
    description = {"system": arrays.describe(system), kind: arrays.describe(content, System)}
    Path(folder).mkdir(parents=True, exist_ok=True)
    with new_hdf5(Path(folder, f"{kind}.h5"), FORMAT_VERSION) as file:
        file["description"] = json.dumps(description)
        for number, array in enumerate(arrays.items):
            file[f"arrays/{number}"] = array


def _load(kind: str, folder: str | Path) -> Any:
    path = Path(folder).expanduser()
    path = path if path.is_file() else path / f"{kind}.h5"
    if not path.is_file():
        raise InputError(f"'{folder}' holds no {kind}.h5: name the folder of an earlier run that made one.")
    try:
        with h5py.File(path) as file:
            if (version := file.attrs["format_version"]) > FORMAT_VERSION:
                raise InputError(f"'{path}' has format version {version}, which needs a newer torchqmc.")
            description = json.loads(file["description"][()])
            stored = file.get("arrays", {})
            arrays = Arrays([np.asarray(stored[str(number)][()]) for number in range(len(stored))])
            return arrays.rebuild(description[kind], arrays.rebuild(description["system"]))
    except InputError:
        raise
    except (OSError, LookupError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        raise InputError(f"'{path}' is damaged or not a {kind} file of torchqmc ({error}).") from None
