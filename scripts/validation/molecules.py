"""Gaussian orbitals, pseudopotentials and many determinants."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import torchqmc
from torchqmc import Estimate
from torchqmc.stats.estimate import combination
from validation.check import SEED, Row, agreement, at_most, check, default_wavefunction, peak_memory, read_result
from validation.orbital_files import MOLDEN, SHARED, determinant_energy
from validation.systems import system

BRIEF = {"walkers": 1000, "steps": 6000, "seed": SEED}


def _fixed_node(name: str, reference: Estimate, source: str, steps: int) -> Row:
    psi = default_wavefunction(name)
    energy = torchqmc.dmc(psi.system, psi, timestep=0.01, **BRIEF | {"steps": steps}).energy
    return agreement(name, energy, reference, source, margin=2e-3, largest_error=1.5e-3)


@check
def pseudo_nitrogen() -> Iterator[Row]:
    """DMC at step 0.01 with T-moves, on triple-zeta Hartree-Fock nodes."""
    yield _fixed_node("N2, bfd", Estimate(-19.9362, 5e-4), "Bajdich", 6000)


@check
def pseudo_atoms() -> Iterator[Row]:
    """DMC at step 0.01 with T-moves, on triple-zeta Hartree-Fock nodes."""
    yield _fixed_node("O, bfd", Estimate(-15.8925, 7e-4), "published value", 8000)
    for name, energy in {"C": -5.4052, "N": -9.7551, "O": -15.8696}.items():
        yield _fixed_node(f"{name}, ccecp", Estimate(energy, 2e-4), "Annaberdiyev et al. 2020", 8000)


@check
def beryllium() -> Iterator[Row]:
    """DMC at step 0.01 on CAS(2,4) nodes, with cusp-corrected cc-pVTZ orbitals and optimised coefficients."""
    psi = torchqmc.trial_wavefunction(be := system("Be"), orbitals=torchqmc.scf(be, method="casscf"), seed=SEED)
    energy = torchqmc.dmc(be, psi, timestep=0.01, **BRIEF | {"steps": 12_000}).energy
    yield agreement("Be", energy, Estimate(-14.66738, 2e-5), "CASINO", largest_error=5e-4)


@check
def size_consistency() -> Iterator[Row]:
    """DMC at step 0.02 with ccECP of one BH, and of two that are 40 bohr apart, turned and listed in another order."""
    energies = []
    for atoms in ("B 0 0 0; H 0 0 2.33", "H 0 0 0; B 2.33 0 0; H 0 41.398 1.864; B 0 40 0"):
        molecule = torchqmc.Molecule(atoms, ecp="ccecp")
        psi = torchqmc.trial_wavefunction(molecule, orbitals=torchqmc.scf(molecule, basis="vdz"), seed=SEED)
        energies.append(torchqmc.dmc(molecule, psi, timestep=0.02, **BRIEF).energy)
    yield agreement("two", energies[1], combination((2, energies[0])), "twice one", largest_error=1e-3)


@check
def molden_files() -> Iterator[Row]:
    """The determinants in IOData's test files from ORCA, Psi4 and Molden: by PySCF's integrals, and by bare VMC."""
    for name, reference in MOLDEN.items() if SHARED.is_dir() else ():
        state = torchqmc.load_orbitals(SHARED / name)
        yield agreement(f"{name}, integrals", Estimate(determinant_energy(state), 0), reference, "PySCF", margin=2e-5)
        psi = torchqmc.trial_wavefunction(state.system, orbitals=state, jastrow="none", cusp_correction=False)
        energy = torchqmc.vmc(state.system, psi, walkers=200, steps=1500, seed=SEED, compile=False).energy
        yield agreement(f"{name}, VMC", energy, reference, "PySCF", largest_error=0.1)


@check
def cage() -> Iterator[Row]:
    """The `c20` preset with 500 walkers, through a brief optimisation, DMC and its density, all unconverged."""
    brief = "optimize.rounds=1", "optimize.walkers=96", "optimize.samples=960", "max_minutes=2", "dmc.window=0.08"
    with tempfile.TemporaryDirectory() as folder:
        peak = peak_memory("system=c20", "task=density", *brief, folder=Path(folder))
        result = read_result(Path(folder))
    yield at_most("peak memory in GB", peak, 4)
    yield Row("Hartree-Fock", str(result["scf_energy"]), "", "", None)
    yield Row("VMC after one round", str(result["vmc_energy"]), "-112.473(1)", "Bajdich, DMC at his geometry", None)
