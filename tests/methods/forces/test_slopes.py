"""The reverse pass, against finite differences in torch."""

import pytest
import torch
from support import random_positions, shaken, trial

import torchqmc
from torchqmc import Molecule
from torchqmc.hamiltonian import semilocal
from torchqmc.meanfield.gaussian.displaced import responding_orbitals
from torchqmc.meanfield.gaussian.solve import GaussianProblem
from torchqmc.methods.forces.modes import internal_modes
from torchqmc.methods.forces.slopes import CorrelatedSampling, ReversePass, displaced_systems, slopes_of
from torchqmc.runtime.runtime import Runtime
from torchqmc.settings import OrbitalSettings
from torchqmc.wavefunctions.base import to_kernel_layout


def alane():
    """It has two non-local channels, and many determinants."""
    state = torchqmc.scf(Molecule("Al 0 0 0; H 0 1 3", ecp="ccecp"), basis="vdz", method="casscf")
    return torchqmc.trial_wavefunction(state.system, orbitals=state, jastrow="pade", optimize=False)


@torch.no_grad()
@pytest.mark.parametrize(
    ("make", "method", "reach"),
    [
        (lambda: trial("ch_mixed", "flexible"), "uhf", 0.5),
        pytest.param(lambda: trial("water", "none"), "hf", torch.inf, marks=pytest.mark.slow),
        pytest.param(lambda: trial("azide", "flexible"), None, 0.5, marks=pytest.mark.slow),
        pytest.param(alane, None, 0.5, marks=pytest.mark.slow),
    ],
)
def test_it_gives_the_slopes_of_correlated_sampling(make, method, reach, monkeypatch):
    """Every electron draws a nucleus here, since a finite difference sees the chance of a draw only in rare jumps."""
    monkeypatch.setattr(semilocal, "WEAK", 1e-12)
    system = (psi := shaken(make())).system
    modes, responses = internal_modes(system.nuclei.numpy())[:2], []
    if method:
        problem = GaussianProblem(system, OrbitalSettings(basis="vdz", method=method))
        responses = responding_orbitals(problem, psi.factors()[0].orbitals, displaced_systems(system, modes))
    positions, keys = to_kernel_layout(random_positions(system, 37)), 1_000_003 * torch.arange(37)
    twin = slopes_of(psi, system, modes, responses, reach, None, Runtime())
    plain = CorrelatedSampling(psi, system, modes, responses, reach, None, Runtime(compile=False))
    ours, theirs = twin(positions, keys, 0), (plain(positions, keys, 0) + plain(positions, keys, 1)) / 2
    assert isinstance(twin, ReversePass)
    assert (((ours - theirs) / theirs).abs().flatten(1).median(1).values < 3e-3).all()
    if method:
        held = slopes_of(psi, system, modes, [], reach, None, Runtime())(positions, keys, 0)
        assert (((held - theirs) / theirs).abs().flatten(1).median(1).values > 0.03).all()


@pytest.mark.parametrize(
    ("name", "options", "localization"),
    [("lih", {}, None), ("ch_mixed", {"backflow": True}, None), ("ch_mixed", {}, "dla")],
)
def test_other_functions_take_finite_differences(name, options, localization):
    system = (psi := trial(name, **options)).system
    modes = internal_modes(system.nuclei.numpy())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(CorrelatedSampling, "__init__", lambda *_: None)
        assert isinstance(slopes_of(psi, system, modes, [], 0.5, localization, Runtime()), CorrelatedSampling)
