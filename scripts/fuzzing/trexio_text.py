"""TREXIO's text folders. One input holds all their files, each after a line with `#` and its name."""

import re
import tempfile
from pathlib import Path

import trexio

from torchqmc import load_orbitals

HELIUM = {
    "nucleus": {"num": 1, "charge": [2], "coord": [[0, 0, 0]], "label": ["He"]},
    "electron": {"up_num": 1, "dn_num": 1},
    "basis": {"type": "Gaussian", "shell_num": 1, "prim_num": 1, "nucleus_index": [0], "shell_ang_mom": [0]}
    | {"shell_index": [0], "exponent": [0.767], "coefficient": [0.58413], "shell_factor": [0.9]},
    "ao": {"cartesian": 1, "num": 1, "shell": [0]},
    "mo": {"num": 1, "coefficient": [[1.0]]},
    "ecp": {"num": 1, "z_core": [0], "max_ang_mom_plus_1": [0], "nucleus_index": [0], "ang_mom": [0]}
    | {"power": [0], "exponent": [3.0], "coefficient": [0.1]},
}


def _seed() -> bytes:
    with tempfile.TemporaryDirectory() as scratch:
        with trexio.File(f"{scratch}/he", "w", trexio.TREXIO_TEXT) as file:
            for group, values in HELIUM.items():
                for name, value in values.items():
                    getattr(trexio, f"write_{group}_{name}")(file, value)
            trexio.write_determinant_list(file, 0, 1, [[1, 1]])
            trexio.write_determinant_coefficient(file, 0, 1, [1.0])
        paths = sorted(Path(scratch).glob("he/*.txt*"))
        return b"".join(b"#%s\n%s" % (path.name.encode(), path.read_bytes()) for path in paths)


SEEDS = [_seed()]


def read(path: Path) -> None:
    parts = re.split(rb"(?m)^#([a-z][a-z_.]{0,40})\n", path.read_bytes())
    with tempfile.TemporaryDirectory() as folder:
        for name, data in zip(parts[1::2], parts[2::2], strict=True):
            Path(folder, name.decode()).write_bytes(data)
        load_orbitals(folder)
