"""Checking and differentiating a module that gives only (sign, log|psi|)."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import grad, vjp, vmap
from torch.overrides import TorchFunctionMode

from torchqmc.errors import InputError
from torchqmc.systems.base import System

TRIAL_WALKERS = 13
DIRECTIONS_AT_ONCE = 6


def differentiate(
    psi: Callable[[Tensor], tuple[Tensor, Tensor]], positions: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Sign, log, and the log's gradient and Laplacian, at `positions` `[walkers, electrons, dimension]`.

    Walkers do not affect each other, so one derivative of the sum of their logs serves all of them.
    """

    def total(points: Tensor) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        with _SmoothDistances():
            sign, log = psi(points)
        return log.sum(), (sign, log)

    gradient, pull_back, (sign, log) = vjp(grad(total, has_aux=True), positions, has_aux=True)  # type: ignore[misc]

    def curvature(direction: Tensor) -> Tensor:
        return (pull_back(direction.expand_as(positions))[0] * direction).sum((1, 2))

    coordinates = positions[0].numel()
    directions = torch.eye(coordinates, dtype=positions.dtype, device=positions.device)
    curvatures = vmap(curvature, chunk_size=DIRECTIONS_AT_ONCE)(directions.view(coordinates, *positions.shape[1:]))
    return sign, log, gradient, curvatures.sum(0)


class _SmoothDistances(TorchFunctionMode):
    """`torch.cdist` has no second derivative. This has, and it is zero for an electron's distance from itself."""

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        return (_distances if function is torch.cdist else function)(*arguments, **(keywords or {}))


def _distances(x1: Tensor, x2: Tensor, p: float = 2.0, compute_mode: Any = None) -> Tensor:
    offsets = x1[..., :, None, :] - x2[..., None, :, :]
    apart = offsets.ne(0).any(-1)
    return torch.linalg.vector_norm(offsets.where(apart[..., None], 1), p, -1) * apart


def trial_positions(system: System, device: torch.device) -> Tensor:
    """A few walkers `[walkers, electrons, dimension]` on which to try a user's code."""
    positions = system.initial_positions(TRIAL_WALKERS, torch.Generator().manual_seed(0))
    return positions.permute(2, 1, 0).contiguous().to(device)


def device_of(module: nn.Module, system: System) -> torch.device:
    """Where a user's `module` expects its input."""
    return next(iter([*module.parameters(), *module.buffers(), system.spins])).device


def check_module(module: nn.Module, system: System) -> None:
    """Try `module` once, so that a mistake in it is named before it turns into a wrong energy."""
    if not isinstance(module, nn.Module):
        raise InputError(f"A wave function must be a torch.nn.Module, not a {type(module).__name__}.")
    name = type(module).__name__
    for label, parameter in module.named_parameters():
        if parameter.dtype != torch.float64:
            raise InputError(f"{name}.{label} is {parameter.dtype}, but float64 is expected: call .double() on it.")
    positions = trial_positions(system, device_of(module, system))
    with torch.no_grad():
        output = module(positions)
    expected = f"a pair (sign, log|psi|), each of shape [walkers], for positions of shape {list(positions.shape)}"
    if not (isinstance(output, tuple | list) and len(output) == 2 and all(isinstance(x, Tensor) for x in output)):
        raise InputError(f"{name} returned a {type(output).__name__}, but {expected}, is expected.")
    sign, log = output
    if not sign.shape == log.shape == (TRIAL_WALKERS,):
        raise InputError(
            f"{name} returned shapes {list(sign.shape)} and {list(log.shape)}, but {expected}, is expected."
        )
    if log.dtype != torch.float64:
        raise InputError(f"{name} returned log|psi| as {log.dtype}, but float64 is expected: the Laplacian needs it.")
    if not log.isfinite().all():
        raise InputError(f"{name} returned NaN or infinity, but a finite log|psi| is expected away from the nodes.")
    if sign.is_complex() or not (sign.abs() == 1).all():
        raise InputError(f"{name} returned the sign {sign[sign.abs() != 1][:1].tolist()}, but +1 or -1 is expected.")
    with torch.no_grad():
        if not torch.allclose(module(positions[1:6])[1], log[1:6], rtol=1e-9, atol=1e-9):
            raise InputError(
                f"{name} gave a walker another value in another batch, but each is expected to depend on its own "
                "positions alone: remove dropout, batch normalisation and means over walkers."
            )
        _, _, gradient, laplacian = differentiate(module, positions)
    if not (gradient.isfinite().all() and laplacian.isfinite().all()):
        raise InputError(
            f"The derivatives of {name} are NaN or infinite, but finite ones are expected. "
            "A common cause is the norm of a zero vector, such as an electron's distance from itself."
        )
