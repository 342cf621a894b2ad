"""Molden files."""

from pathlib import Path

from torchqmc import load_orbitals

INPUTS = Path(__file__).parents[2] / "tests" / "inputs"

SEEDS = [(INPUTS / f"{name}.molden").read_bytes() for name in ("h2_occup1", "li_dalton", "li_two_blocks", "hf_nwchem")]
SEEDS.append(
    b"[Atoms] Angs\nHe 1 2 0 0 0\nBq 2 0 0 0 9\n[Core]\nHe : 0\n[GTO]\n1 0\nsp 1 1.0\n0.8 1 1\n\n2 0\nf 1\n1D0 1\n"
    b"[5D]\n[MO]\nEne= -0.9\nSpin= Alpha\nOccup= 2\n1 1.0\nOccup= 0\n11 1.0\n"
)


def read(path: Path) -> None:
    load_orbitals(path)
