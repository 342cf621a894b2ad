"""Torch optimisers that precondition the gradient with a sampled matrix."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

ATTEMPTS = 10


class _Preconditioned(torch.optim.Optimizer):
    """Steps by -lr (M + damping diag M)^-1 gradient, where `matrix()` gives M for all parameters in order."""

    def __init__(self, params: Iterable[nn.Parameter], matrix: Callable[[], Tensor], lr: float, damping: float):
        super().__init__(params, {"lr": lr, "damping": damping})
        if len(self.param_groups) != 1:
            raise ValueError("The matrix couples all parameters, so they must form one group.")
        self.matrix = matrix

    def _linearise(self, closure: Callable[[], Any] | None) -> tuple[Any, Callable[[], None]]:
        """The loss, and a function that steps from here by the group's current `lr` and `damping`."""
        with torch.enable_grad():
            loss = closure() if closure is not None else None
        group = self.param_groups[0]
        parameters = [parameter for parameter in group["params"] if parameter.requires_grad]
        starts = [parameter.detach().clone() for parameter in parameters]
        gradient = torch.cat([(torch.zeros_like(p) if p.grad is None else p.grad).flatten() for p in parameters])
        matrix = self.matrix()
        # A parameter that the sample hardly feels must not be scaled up until it moves freely.
        scales = (matrix.diagonal() + 1e-6 * matrix.diagonal().mean() + 1e-300).rsqrt()
        stiffness, modes = torch.linalg.eigh(matrix * torch.outer(scales, scales))
        force = modes.T @ (scales * gradient)

        def move() -> None:
            change = -group["lr"] * scales * (modes @ (force / (stiffness.clamp(min=0) + group["damping"])))
            for parameter, start, part in zip(
                parameters, starts, change.split([p.numel() for p in starts]), strict=True
            ):
                parameter.copy_(start + part.view_as(start))

        return loss, move

    def _search(self, closure: Callable[[], Any], knob: str, braver: float, warier: float) -> Any:
        """Scale `knob` by `warier` until a step lowers the loss, or stay put. Success scales it by `braver`."""
        loss, move = self._linearise(closure)
        group = self.param_groups[0]
        before = dict(group)
        for _ in range(ATTEMPTS):
            move()
            if closure() < loss:
                group[knob] *= braver
                return loss
            group[knob] *= warier
        group["lr"] = 0.0
        move()
        group.update(before)
        return loss


class StochasticReconfiguration(_Preconditioned):
    """Natural gradient descent (Sorella, Phys. Rev. Lett. 80, 4558).

    Args:
        metric: Gives the covariance of d log psi / d parameter, in the order of `params`.
        lr: For the energy's gradient, half a step in imaginary time.
        line_search: Adapt `lr` so that the loss falls. The closure must then work without gradients too.
    """

    def __init__(
        self,
        params: Iterable[nn.Parameter],
        metric: Callable[[], Tensor],
        lr: float = 0.02,
        damping: float = 1e-4,
        line_search: bool = False,
    ) -> None:
        super().__init__(params, metric, lr, damping)
        self.line_search = line_search

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        if self.line_search and closure is not None:
            return self._search(closure, "lr", braver=1.5, warier=0.4)
        loss, move = self._linearise(closure)
        move()
        return loss


class GaussNewton(_Preconditioned):
    """Newton steps with a positive Hessian, damped as Levenberg and Marquardt do until the loss falls.

    Where the Hessian is regular already and spans many orders of magnitude, steps are not `damped` but shortened.
    """

    LEAST_DAMPING = 1e-7

    def __init__(
        self, params: Iterable[nn.Parameter], curvature: Callable[[], Tensor], lr: float = 1.0, damped: bool = True
    ) -> None:
        super().__init__(params, curvature, lr, damping=1e-3 if damped else 1e-15)
        self.damped = damped

    @torch.no_grad()
    def step(self, closure: Callable[[], Any]) -> Any:  # type: ignore[override]
        group = self.param_groups[0]
        if not self.damped:
            group["lr"] = self.defaults["lr"]
            return self._search(closure, "lr", braver=1.0, warier=0.4)
        group["damping"] = max(group["damping"], self.LEAST_DAMPING)
        return self._search(closure, "damping", braver=0.15, warier=8.0)
