"""Pseudopotentials in the formats of NWChem and GAMESS."""

from pathlib import Path

from torchqmc import Molecule

NWCHEM = """ECP
Li nelec 2
Li ul
1 5.0 1.0
3 4.0 5.0
2 3.0 -4.0
Li S
2 1.3 7.0
END
"""
GAMESS = """ $ECP
Li-ECP GEN 2 1
3 ----- local -----
1.0 1 5.0
5.0 3 4.0
-4.0 2 3.0
1
7.0 2 1.3
H-ECP NONE
 $END
"""
SEEDS = [NWCHEM.encode(), GAMESS.encode(), f"BASIS\nLi S\n1.0 1.0\nEND\n{NWCHEM}SO\nLi P\n2 1.0 0.1\nEND".encode()]


def read(path: Path) -> None:
    Molecule("Li 0 0 0; H 0 0 3", ecp=path)
