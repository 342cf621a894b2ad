"""PyQMC with its default Jastrow factor on triple-zeta Hartree-Fock orbitals."""

import time

import numpy as np
import pyqmc.api as pyq
from pyqmc.method.dmc import dmc_propagate
from pyscf import gto, scf


def pyqmc_rate(atoms: str, walkers: int, timestep: float, steps: int = 10, ecp: str | None = None) -> float:
    """DMC walker-steps per second. Its branching is left out, which favours it."""
    molecule = gto.M(atom=atoms, unit="bohr", basis=f"{ecp}-vtz" if ecp else "cc-pvtz", ecp=ecp, verbose=0)
    psi, _ = pyq.generate_wf(molecule, scf.RHF(molecule).run())
    _, configurations = pyq.vmc(psi, pyq.initial_guess(molecule, walkers), nblocks=1, nsteps_per_block=5)
    accumulators = {"energy": pyq.EnergyAccumulator(molecule)}
    energy = accumulators["energy"](configurations, psi)["total"].mean()

    def propagate(count: int) -> float:
        start = time.perf_counter()
        dmc_propagate(psi, configurations, np.ones(walkers), timestep, 10.0, energy, energy, count, accumulators)
        return time.perf_counter() - start

    propagate(1)  # warms its just-in-time compiler
    return walkers * steps / propagate(steps)
