"""The trial functions of the checks. `scripts/gpu prepare` stores them for a machine that has no PySCF."""

import copy
import shutil
import sys
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch
from benchmarks.cases import CASES

import torchqmc
from torchqmc import Crystal, ElectronGas, Molecule, WaveFunction

STORE = Path(__file__).parents[2] / "runs" / "gpu"
sys.path.append(str(PACKAGES := STORE / "packages"))


def _built(system: Any, solver: dict[str, Any] | None = None, **options: Any) -> WaveFunction:
    orbitals = torchqmc.scf(system, **(solver or {}))
    return torchqmc.trial_wavefunction(system, orbitals=orbitals, seed=1, **{"optimize": False, **options})


def _shaken(system: Any, solver: dict[str, Any] | None = None, **options: Any) -> WaveFunction:
    """With every parameter moved, so that no term is left at zero."""
    psi, generator = _built(system, solver, **options), torch.Generator().manual_seed(0)
    for parameter in psi.parameters():
        parameter.data += 0.01 * torch.randn(parameter.shape, dtype=torch.float64, generator=generator)
    return psi


def _diamond(**options: Any) -> Crystal:
    side = 6.7463223
    return Crystal([("C", (0, 0, 0)), ("C", [side / 4] * 3)], side * (1 - np.eye(3)) / 2, ecp="bfd", **options)


def _hydrogen_crystal() -> Crystal:
    return Crystal("H 0 0 0; H 1.9 1.9 1.9", 3.8 * np.eye(3), supercell=(2, 1, 1), twist=(0.5, 0, 0))


def _benchmark(name: str, optimize: bool = True) -> WaveFunction:
    case = CASES[name]
    return _built(Molecule(case.atoms, ecp=case.ecp, charge=case.charge), {"basis": case.basis}, optimize=optimize)


SMALL = {"basis": "vdz"}
ACTIVE = SMALL | {"method": "casscf"}

OF_KERNELS: dict[str, Callable[[], WaveFunction]] = {
    "molecule": lambda: _shaken(Molecule("C 0 0 0; H 1 1 1", ecp={"C": "bfd"}), SMALL | {"method": "uhf"}),
    "complex crystal": lambda: _shaken(_diamond(twist=[0.333] * 3), SMALL | {"method": "hf"}),
    "larger molecule with determinants": lambda: _shaken(
        Molecule("Be 0 0 0; Be 0 0.4 3.9; Be 3.3 0 1.6", ecp="bfd"), ACTIVE | {"active": [2, 2]}, optimize_orbitals=True
    ),
    "gas": lambda: _shaken(ElectronGas(5, 14)),
    "determinants with backflow": lambda: _shaken(Molecule("B", ecp="bfd"), ACTIVE, backflow=True, jastrow="none"),
    "prolate orbitals with backflow": lambda: _shaken(
        Molecule("O 0 0 0; H 1 1 1"), backflow=True, optimize_orbitals=True, jastrow="none"
    ),
    "crystal with backflow": lambda: _shaken(_hydrogen_crystal(), SMALL, backflow=True, jastrow="none"),
    "box": lambda: _shaken(torchqmc.Box(), jastrow="none"),
}
"""Between them they use every header that a GPU runs."""

OF_TIMINGS: dict[str, Callable[[], WaveFunction]] = {
    "water": lambda: _benchmark("Water"),
    "benzene": lambda: _benchmark("Benzene"),
    "plain benzene": lambda: _benchmark("Benzene", optimize=False),
    "C20": lambda: _benchmark("C20"),
    "diamond": lambda: _built(_diamond(supercell=(2, 2, 2)), optimize=True),
}


def prepare() -> None:
    """A stored crystal needs ASE, which is plain Python and so can travel with it."""
    unneeded = shutil.ignore_patterns("test", "gui", "__pycache__")
    shutil.copytree(Path(find_spec("ase").origin).parent, PACKAGES / "ase", ignore=unneeded, dirs_exist_ok=True)
    for name, build in (OF_KERNELS | OF_TIMINGS).items():
        if not (STORE / name).exists():
            print(f"Preparing {name}", flush=True)
            torchqmc.save_wavefunction(build(), STORE / name)
    print(f"{STORE} holds {sum(path.stat().st_size for path in STORE.rglob('*')) / 1e6:.1f} MB.")


def function(name: str) -> WaveFunction:
    """A copy on the CPU."""
    return copy.deepcopy(_original(name))


@cache
def _original(name: str) -> WaveFunction:
    return torchqmc.load_wavefunction(STORE / name) if (STORE / name).exists() else (OF_KERNELS | OF_TIMINGS)[name]()
