"""The contract that every wave function meets."""

import pytest
import torch
from support import random_positions, shaken, trial

import torchqmc
from torchqmc.models.box.jastrow import CosineJastrow
from torchqmc.wavefunctions.base import WaveFunction, to_kernel_layout

CASES = [("h", "none"), ("he_triplet", "pade"), ("hooke", "pade"), ("li", "pade"), ("oh", "pade")]
CASES += [(name, "flexible") for name in ("h2plus", "he_triplet", "hooke", "li2", "oh")]
CASES += [(name, "neural") for name in ("he", "li", "lih")]
CASES += [("water", "pade"), ("ch_mixed", "flexible"), ("b_cas", "pade"), ("box", "pade"), ("box", "flexible")]
CASES += [("box", "cosines"), ("gas", "flexible"), ("polarized_gas", "flexible"), ("azide", "flexible")]


@pytest.fixture(params=CASES, ids="-".join)
def psi(request):
    name, jastrow = request.param
    if jastrow == "cosines":
        return shaken((pade := trial(name)) * CosineJastrow(pade.system, 3))
    return shaken(trial(name, jastrow))


def local_energy(psi, positions):
    """Without the non-local part."""
    points = to_kernel_layout(positions)
    return psi.derivatives(points).kinetic_energy / psi.system.mass + psi.system.potential(points)


def test_exchanging_like_spins_flips_the_sign(psi):
    system, positions = psi.system, random_positions(psi.system)
    sign, log = psi(positions)
    for first, count in ((0, system.up), (system.up, system.down)):
        if count > 1:
            order = list(range(system.electrons))
            order[first], order[first + count - 1] = order[first + count - 1], order[first]
            torch.testing.assert_close(tuple(psi(positions[:, order])), (-sign, log))
    assert sign.abs().eq(1).all()


def test_derivatives_equal_autograd(psi):
    positions = random_positions(psi.system, 4).requires_grad_()
    (gradient,) = torch.autograd.grad(psi(positions).log.sum(), positions, create_graph=True)
    laplacian = sum(
        torch.autograd.grad(column.sum(), positions, retain_graph=True)[0].flatten(1)[:, index]
        for index, column in enumerate(gradient.flatten(1).T)
    )
    analytic = psi.derivatives(to_kernel_layout(positions))
    torch.testing.assert_close(to_kernel_layout(analytic.gradient), gradient, rtol=1e-8, atol=1e-8)
    torch.testing.assert_close(analytic.laplacian, laplacian, rtol=1e-7, atol=1e-7)


def test_cusps_keep_the_local_energy_finite(psi):
    """The potential changes by 1e5 times its coupling between the two distances: a cusp that is off by 1e-5 shows."""
    system, positions = psi.system, random_positions(psi.system)
    direction = torch.tensor([0.48, -0.6, 0.64], dtype=torch.float64)[: system.dimension]
    partners = [positions[:, index] for index in {1, system.electrons - 1} if 0 < index < system.electrons]
    for target in (*system.nuclei, *partners):
        energies = []
        for distance in (1e-4, 1e-5):
            moved = positions.clone()
            moved[:, 0] = target + distance * direction
            energies.append(local_energy(psi, moved))
        assert (energies[0] - energies[1]).abs().median() < max(1, system.coupling)


def test_ratios_equal_recomputing(psi):
    positions = to_kernel_layout(random_positions(psi.system, 4))
    points = torch.stack([to_kernel_layout(random_positions(psi.system, 4, seed)) for seed in (1, 2)], 1)
    derivatives, cache = psi.evaluate(positions)
    expected = WaveFunction.ratios(psi, positions, derivatives[:2], points)
    torch.testing.assert_close(psi.ratios(positions, cache, points), expected, rtol=1e-4, atol=1e-4)


def test_updates_equal_recomputing(psi):
    positions, targets = (to_kernel_layout(random_positions(psi.system, 4, seed)) for seed in (0, 1))
    now, cache = psi.evaluate(positions)
    for electron in torch.arange(psi.system.electrons)[:, None] if psi.single_electron_moves else ():
        before = psi.electron_gradient(positions, cache, electron)
        after, proposal = psi.propose(positions, cache, electron, targets[:, electron])
        cache = psi.accept(cache, electron, proposal, torch.ones(4, dtype=torch.bool))
        positions = positions.index_copy(1, electron, targets[:, electron])
        then, now = now, psi.derivatives(positions)
        torch.testing.assert_close(
            (before.gradient, after.gradient, after.log - before.log, after.sign),
            (then.gradient[:, electron], now.gradient[:, electron], now.log - then.log, now.sign * then.sign),
        )
    if not psi.single_electron_moves:
        with pytest.raises(torchqmc.InputError, match="one at a time"):
            torchqmc.vmc(psi.system, psi, moves="one")


def test_a_stored_function_is_the_same_function(psi, tmp_path):
    torchqmc.save_wavefunction(psi, tmp_path)
    again, positions = torchqmc.load_wavefunction(tmp_path), random_positions(psi.system)
    assert again.system.equals(psi.system)
    assert [p.requires_grad for p in again.parameters()] == [p.requires_grad for p in psi.parameters()]
    torch.testing.assert_close(local_energy(again, positions), local_energy(psi, positions), rtol=1e-12, atol=1e-12)
