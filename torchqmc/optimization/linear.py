"""Energy minimisation of determinants' coefficients, together with the Jastrow factor."""

import torch
from torch import Tensor

from torchqmc.hamiltonian.semilocal import QuadratureNoise, draw_spheres
from torchqmc.optimization.objective import OUTLIER, Objective, trainable
from torchqmc.runtime.chunks import chunk_size, chunks
from torchqmc.runtime.rng import WalkerRNG
from torchqmc.runtime.runtime import Runtime
from torchqmc.sampling.walkers import Walkers
from torchqmc.wavefunctions.base import Product, WaveFunction
from torchqmc.wavefunctions.slater.multideterminant import MultiSlater

NODE_SHARPNESS = 12.0
"""Walkers whose drift is this many times the usual one are close to a node, and count for less."""

SHIFT, RIDGE = 0.05, 3e-3
"""In Hartree: every direction is made this much stiffer, per change of psi and per change of one parameter."""

LONGEST_STEP = 0.35


def free_determinants(psi: WaveFunction) -> MultiSlater | None:
    return next((factor for factor in psi.factors() if isinstance(factor, MultiSlater) and trainable(factor)), None)


@torch.no_grad()
def linear_step(psi: WaveFunction, sample: Walkers, energy_weight: float, rate: float, runtime: Runtime) -> None:
    """Move all parameters by one Newton step on the cost of `Objective`.

    The energy's Hessian is H - E S of the linear method, in the unsymmetric form whose noise vanishes with the
    variance (Umrigar, Toulouse, Filippi, Sorella and Hennig, Phys. Rev. Lett. 98, 110201).
    """
    determinants = free_determinants(psi)
    assert determinants is not None
    others = [factor for factor in psi.factors() if factor is not determinants]
    varied = [factor for factor in others if trainable(factor)]
    parameters = [p for factor in (determinants, *varied) for p in trainable(factor).values()]

    steepness = sample.gradient.square().sum((0, 1))
    weights = 1 / (1 + (steepness / (NODE_SHARPNESS**2 * steepness.median())).square())
    weights, excess = weights / weights.sum(), sample.local_energy - sample.local_energy.median()
    excess = excess.clamp(-(limit := OUTLIER * excess.abs().median()), limit)
    excess = excess - weights @ excess
    deviation = (weights @ excess.square()).sqrt() + 1e-12

    def derivatives(part: Walkers) -> Tensor:
        """Of log psi and of the local energy, `[2, parameters, walkers]`."""
        own = torch.stack(_by_coefficients(determinants, others, part.positions, runtime.generator))
        if not varied:
            return own
        return torch.cat([own, Objective(Product(varied), part, energy_weight, runtime).jacobians()[::2].mT], 1)

    count = sum(parameter.numel() for parameter in parameters)
    (overlap, hamiltonian, spread), forces = weights.new_zeros(3, count, count), weights.new_zeros(2, count)
    means, centre = torch.zeros_like(forces), None
    size = max(256, chunk_size(len(weights), psi.system.electrons * psi.memory_per_walker, weights.device))
    for part, weight, energy in chunks((sample, weights, excess), size):
        both = derivatives(part)
        centre = both @ weight / weight.sum() if centre is None else centre  # close to the mean, which saves digits
        by_log, by_energy = both = both - centre[..., None]
        means, forces = means + both @ weight, forces + both @ (weight * energy)
        overlap += (by_log * weight) @ by_log.T
        hamiltonian += (by_log * weight) @ (by_energy + by_log * energy).T
        spread += (by_energy * weight) @ by_energy.T
    overlap -= means[0].outer(means[0])
    hamiltonian -= means[0].outer(means[1] + forces[0]) + forces[0].outer(means[0])
    spread -= means[1].outer(means[1])

    hessian = 2 * energy_weight * hamiltonian + (1 - energy_weight) * spread / deviation
    gradient = 2 * energy_weight * forces[0] + (1 - energy_weight) * forces[1] / deviation
    overlap, hessian, gradient = map(runtime.ranks.mean, (overlap, hessian, gradient))
    scales = overlap.diagonal() + 1e-6 * overlap.diagonal().mean()
    stiffening = 2 * (SHIFT * overlap + RIDGE * scales.diag()) / psi.system.time_scale
    step = -rate * torch.linalg.solve(hessian + stiffening, gradient)
    step = (step * (LONGEST_STEP / (step @ overlap @ step).sqrt()).clamp(max=1)).nan_to_num(0, 0, 0)
    # The sample cannot feel a step along the coefficients themselves, but a long one would dilute the rest.
    along = determinants.coefficients / determinants.coefficients.norm()
    step[: len(along)] -= along * (along @ step[: len(along)])
    for parameter, part_of_step in zip(parameters, step.split([p.numel() for p in parameters]), strict=True):
        parameter.add_(part_of_step.view_as(parameter))
    determinants.coefficients.div_(determinants.coefficients.norm())


def _by_coefficients(
    determinants: MultiSlater, others: list[WaveFunction], positions: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """With the other factors held, the local energy is a one-electron operator acting on the determinants."""
    system = determinants.system
    value, gradient, laplacian = determinants.orbitals(positions, system.spins)
    action, cache = -laplacian / 2, ()
    if others:
        derivatives, cache = Product(others).evaluate(positions)
        action = action - (derivatives.gradient[:, None] * gradient).sum(0)
    action = action / system.mass
    if isinstance(
        noise := QuadratureNoise.draw(system, WalkerRNG.fresh(positions.shape[-1], generator)), QuadratureNoise
    ):
        spheres = draw_spheres(system, positions, noise)
        points, weights = spheres.points, spheres.weights()
        weights = weights * Product(others).ratios(positions, cache, points) if others else weights
        values = determinants.orbitals.values(points.flatten(1, 2), system.spins.repeat(len(weights)))
        action = action + (values.unflatten(1, weights.shape[:2]) * weights).sum(1)
    return determinants.components_under(value, action)
