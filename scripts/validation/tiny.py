"""Very short runs of every kind, and how to compare two of them.

It imports nothing of torchqmc, since `scripts/released.py` uses it with any release.
"""

import json
from pathlib import Path
from typing import Any

import h5py

_SMALL = ["seed=1", "compile=false", "optimize.walkers=100", "optimize.samples=600", "optimize.rounds=2"]
_SMALL += ["vmc.walkers=60", "vmc.steps=210", "dmc.walkers=100", "dmc.steps=210"]
_HEALING = ["heal.steps=100", "heal.active=[2,8]", "dmc.timestep=0.004"]
_LONG = "dmc.timestep=0.1"
TINY = {
    name: [*_SMALL, *options]
    for name, options in {
        "optimize": ["task=optimize", "system=he", "jastrow=pade", "optimize.optimizer=adam"],
        "vmc": [
            "task=vmc",
            "system=molecule",
            "system.atoms=Be",
            "system.ecp=bfd",
            "orbitals.basis=vdz",
            "orbitals.method=casscf",
        ],
        "dmc": ["system=electron_gas", "system.electrons=2", "dmc.moves=one", "dmc.timestep=2"],
        "timestep": ["task=timestep", "system=h", "jastrow=none", "extrapolation.timesteps=[0.2,0.1]"],
        "observables": ["task=observables", "system=hooke", "jastrow=pade", "jastrow.b=0.3", _LONG],
        "invert": ["task=invert", "system=box_cosine", "jastrow=none", "invert.cosines=2", "dmc.timestep=0.002"],
        "cycle": ["task=cycle", "system=he", "jastrow=pade", "dmc.walkers=500", _LONG],
        "compress": ["task=compress", "system=box_cosine", "compress.cosines=2", *_HEALING],
        "response": ["task=response", "system=electron_gas", "system.electrons=2", "jastrow=none", "dmc.timestep=2"],
    }.items()
}
"""Between them they pass through every loop that is saved."""


def comparable(folder: Path) -> tuple[Any, dict[str, bytes]]:
    """A run's result and arrays, to the last bit, without its timings."""
    arrays: dict[str, bytes] = {}
    with h5py.File(folder / "data.h5") as file:
        file.visititems(lambda name, item: arrays.update({name: item[()].tobytes()} if hasattr(item, "shape") else {}))
    text = (folder / "result.json").read_text()
    return json.loads(text, object_pairs_hook=lambda pairs: {k: v for k, v in pairs if "seconds" not in k}), arrays
