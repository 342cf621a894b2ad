"""These checks use Gaussian orbitals from PySCF or from files. Non-local pseudopotentials are treated with T-moves."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import torchqmc
from torchqmc import Estimate
from torchqmc.stats.estimate import combination
from validation.check import SEED, check, default_wavefunction, peak_memory, read_result
from validation.orbital_files import MOLDEN, SHARED, determinant_energy
from validation.rows import Row, agreement, at_most, reported
from validation.systems import system

BRIEF = {"walkers": 1000, "steps": 6000, "seed": SEED}


def _fixed_node(name: str, reference: str, source: str, steps: int) -> Row:
    psi = default_wavefunction(name)
    energy = torchqmc.dmc(psi.system, psi, timestep=0.01, **BRIEF | {"steps": steps}).energy
    return agreement(name, energy, reference, source, largest_error=1.5e-3)


@check
def pseudo_nitrogen() -> Iterator[Row]:
    """The DMC energy of N2 with the BFD pseudopotential. The nodes are those of triple-zeta Hartree-Fock orbitals, and
    the time step is 0.01."""
    yield _fixed_node("N2, bfd", "-19.9362(5)", "Bajdich", 6000)


@check
def pseudo_atoms() -> Iterator[Row]:
    """DMC energies of atoms with BFD and ccECP pseudopotentials. The nodes are those of triple-zeta Hartree-Fock
    orbitals. Our time step is 0.01, while the references are extrapolated to zero."""
    yield _fixed_node("O, bfd", "-15.8925(7)", "QMCPACK manual, LDA nodes", 8000)
    for name, energy in {"C": "-5.4052(2)", "N": "-9.7551(2)", "O": "-15.8696(2)"}.items():
        yield _fixed_node(f"{name}, ccecp", energy, "Annaberdiyev et al. 2020", 8000)


@check
def beryllium() -> Iterator[Row]:
    """The DMC energy of Be on CAS(2,4) nodes. The cc-pVTZ orbitals are cusp-corrected, the CSF coefficients are
    optimised, and the time step is 0.01."""
    psi = torchqmc.trial_wavefunction(be := system("Be"), orbitals=torchqmc.scf(be, method="casscf"), seed=SEED)
    energy = torchqmc.dmc(be, psi, timestep=0.01, **BRIEF | {"steps": 12_000}).energy
    yield agreement("Be", energy, "-14.66738(2)", "CASINO", largest_error=5e-4)


@check
def size_consistency() -> Iterator[Row]:
    """The DMC energy of two BH molecules 40 bohr apart must be twice that of one. The two are oriented differently,
    and list their atoms in another order. The pseudopotential is ccECP, and the time step is 0.02."""
    energies = []
    for atoms in ("B 0 0 0; H 0 0 2.33", "H 0 0 0; B 2.33 0 0; H 0 41.398 1.864; B 0 40 0"):
        molecule = torchqmc.Molecule(atoms, ecp="ccecp")
        psi = torchqmc.trial_wavefunction(molecule, orbitals=torchqmc.scf(molecule, basis="vdz"), seed=SEED)
        energies.append(torchqmc.dmc(molecule, psi, timestep=0.02, **BRIEF).energy)
    yield agreement(
        "two molecules", energies[1], combination((2, energies[0])), "twice one molecule", largest_error=1e-3
    )


@check
def molden_files() -> Iterator[Row]:
    """Orbitals read from Molden files of other programs. The files are IOData's test files from ORCA, Psi4 and Molden.
    The energy of each determinant is computed from PySCF's integrals, and by VMC without a Jastrow factor or cusp
    correction."""
    for name, value in MOLDEN.items() if SHARED.is_dir() else ():
        state, reference = torchqmc.load_orbitals(SHARED / name), f"{value:.5f}"
        yield agreement(f"`{name}`, integrals", Estimate(determinant_energy(state), 0), reference, "PySCF")
        psi = torchqmc.trial_wavefunction(state.system, orbitals=state, jastrow="none", cusp_correction=False)
        energy = torchqmc.vmc(state.system, psi, walkers=200, steps=1500, seed=SEED, compile=False).energy
        yield agreement(f"`{name}`, VMC", energy, reference, "PySCF", largest_error=0.1)


@check
def cage() -> Iterator[Row]:
    """The memory that the C20 dication needs with 500 walkers. The `c20` preset passes through a brief optimisation,
    DMC and the density, none of which is converged. The VMC energy is therefore far above Bajdich's DMC energy, which
    is also for another geometry."""
    brief = "optimize.rounds=1", "optimize.walkers=96", "optimize.samples=960", "max_minutes=2", "dmc.window=0.08"
    with tempfile.TemporaryDirectory() as folder:
        peak = peak_memory("system=c20", "task=density", *brief, folder=Path(folder))
        result = read_result(Path(folder))
    yield at_most("peak memory in GB", peak, 4)
    yield reported("Hartree-Fock energy", result["scf_energy"])
    yield reported("VMC after one round", result["vmc_energy"], "-112.473(1)", "Bajdich, DMC at his geometry")
