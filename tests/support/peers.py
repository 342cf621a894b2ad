"""PySCF's calculations, against which ours are held."""

from functools import cache

from pyscf import gto, mcscf, scf

import torchqmc


def molecule(atoms, basis, **options):
    return gto.M(atom=atoms, basis=basis, unit="bohr", verbose=0, **options)


def bare(calculation, **options):
    state = torchqmc.load_orbitals(calculation)
    return torchqmc.trial_wavefunction(state.system, orbitals=state, jastrow="none", cusp_correction=False, **options)


@cache
def calculation(name):
    if name == "uhf":
        return scf.UHF(molecule("Li 0 0 0", "6-31g", spin=1)).run()
    if name == "casscf":
        return mcscf.CASSCF(scf.RHF(molecule("H 0 0 0; H 0 0 3", "6-31g")).run(), 2, 2).run()
    if name == "rohf with bfd":
        return scf.ROHF(molecule("C 0 0 0", "bfd-vdz", ecp="bfd", spin=2)).run()
    if name == "uhf with two channels":
        return scf.UHF(molecule("Al 0 0 0; H 0 1 3", "ccecp-cc-pvdz", ecp="ccecp", spin=2)).run()
    return mcscf.CASSCF(scf.RHF(molecule("Be 0 0 0; Be 0 0 4", "bfd-vdz", ecp="bfd")).run(), 4, 4).run()
