"""Structure files other than XYZ."""

import tempfile
import warnings
from pathlib import Path

import ase.io
from ase import Atoms

from torchqmc import Molecule

HYPOCHLOROUS_ACID = Atoms("OHCl", [(0, 0, 0), (0.25, 0.125, 0.875), (0, 1.625, -0.375)])
PERIODIC = "vasp", "espresso-in", "cif"


def written(atoms: Atoms, kind: str) -> str:
    """By ASE, and in a box of vacuum if the format needs a cell."""
    atoms = atoms.copy()
    if kind in (*PERIODIC, "cube"):
        atoms.center(vacuum=5)
        atoms.pbc = True
    options = {"pseudopotentials": {symbol: f"{symbol}.upf" for symbol in atoms.symbols}} if "espresso" in kind else {}
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        ase.io.write(Path(folder, "file"), atoms, format=kind, **options)
        return Path(folder, "file").read_text().replace(folder, "")


SAMPLES = {
    kind: written(HYPOCHLOROUS_ACID, kind)
    for kind in (*PERIODIC, "proteindatabank", "turbomole", "aims", "gen", "xsf", "cube", "gaussian-in")
} | {
    "v2000": """acid
  program 3D

  3  2  0  0  0  0  0  0  0  0999 V2000
    0.0000    0.0000    0.0000 O   0  0  0  0  0  0
    0.2500    0.1250    0.8750 H   0  0  0  0  0  0
    0.0000    1.6250   -0.3750 Cl  0  0  0  0  0  0
  1  2  1  0
  1  3  1  0
M  END
$$$$
""",
    "v3000": """acid
  program 3D

  0  0  0     0  0            999 V3000
M  V30 BEGIN CTAB
M  V30 COUNTS 3 0 0 0 0
M  V30 BEGIN ATOM
M  V30 1 O 0 0 0 0
M  V30 2 H 0.25 0.125 -
M  V30 0.875 0
M  V30 3 Cl 0 1.625 -0.375 0
M  V30 END ATOM
M  V30 END CTAB
M  END
""",
    "cjson": """{"chemicalJson": 1, "atoms": {"elements": {"number": [8, 1, 17]},
"coords": {"3d": [0, 0, 0, 0.25, 0.125, 0.875, 0, 1.625, -0.375]}},
"properties": {"totalCharge": 0, "totalSpinMultiplicity": 1}}
""",
    "gaussian-zmatrix": """%chk=acid
#p hf/6-31g

acid

0 1
O
H 1 oh
Cl 1 ocl 2 angle

oh=0.918559
ocl 1.667708
angle 94.680464
""",
}
SEEDS = [text.encode() for text in SAMPLES.values()]


def read(path: Path) -> None:
    Molecule.from_xyz(path)
