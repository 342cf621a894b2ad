"""What makes a large molecule cheap must leave its energy alone, and the Jastrow factor of multipoles must lower it."""

from collections.abc import Iterator
from unittest.mock import patch

import numpy as np
from benchmarks.cases import BENZENE, waters

import torchqmc
from torchqmc import Molecule
from torchqmc.meanfield.gaussian import compact_fit
from torchqmc.meanfield.gaussian.localization import localized
from torchqmc.meanfield.gaussian.objects import from_pyscf
from torchqmc.meanfield.gaussian.projection import to_cartesians
from torchqmc.meanfield.gaussian.solve import GaussianProblem
from torchqmc.runtime.monitor import Monitor
from torchqmc.settings import OrbitalSettings
from torchqmc.stats.estimate import combination
from torchqmc.wavefunctions.jastrow.three_body import ThreeBodyJastrow
from torchqmc.wavefunctions.trial import CUTOFF
from validation.check import SEED, check
from validation.rows import Row, at_most, between, beyond, reported


@check
def localised_orbitals() -> Iterator[Row]:
    """Eight water molecules in the double-zeta basis. The rows give the share of the coefficients that is kept, and by
    how many microhartree for each electron PySCF's energy of the localised determinant lies above that of the canonical
    one. The last row is the change of the SCF energy if the integrals are kept in the compact form."""
    for name, ecp in (("all electrons", None), ("ccECP", "ccecp")):
        system = Molecule(waters(2), ecp=ecp)
        field = (problem := GaussianProblem(system, OrbitalSettings(basis="vdz"))).mean_field(Monitor())[1]
        columns, cartesians = field.mo_coeff[:, field.mo_occ > 0], to_cartesians(problem.mol)
        rows = localized(from_pyscf(field).basis, (cartesians @ columns).T)
        found = np.linalg.lstsq(cartesians, rows.T)[0]
        densities = (2 * c @ np.linalg.solve(c.T @ field.get_ovlp() @ c, c.T) for c in (found, columns))
        excess = np.subtract(*map(field.energy_tot, densities))
        yield reported(f"{name}, kept", np.count_nonzero(rows) / rows.size)
        yield between(f"{name}, microhartree for each electron", 1e6 * excess / system.electrons, 0, 2)
    with patch.object(compact_fit, "LARGEST_DENSE", 0):
        change = torchqmc.scf(system, basis="vdz").energy.mean - field.e_tot
    yield at_most("ccECP, compact integrals, microhartree for each electron", 1e6 * abs(change) / system.electrons, 1)


@check
def multipoles() -> Iterator[Row]:
    """VMC of benzene with ccECP in the double-zeta basis. The default Jastrow factor is compared with that of small
    molecules, which has the whole three-body term and no multipoles. Both are optimised with the defaults."""
    system, runs = Molecule(BENZENE, ecp="ccecp"), {}
    psi = torchqmc.trial_wavefunction(system, orbitals=torchqmc.scf(system, basis="vdz"), optimize=False)
    plain = psi.factors()[0] * ThreeBodyJastrow(psi.system, cutoff=CUTOFF)
    for name, function in (("with multipoles", psi), ("without", plain)):
        torchqmc.optimize(system, function, seed=SEED)
        runs[name] = torchqmc.vmc(system, function, target_error=1.5e-3, seed=SEED)
        yield reported(f"{name}, energy", runs[name].energy)
        yield reported(f"{name}, variance", runs[name].variance)
    yield beyond("gain", combination((1, runs["without"].energy), (-1, runs["with multipoles"].energy)), 0, "target")
