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
        direction = self._solve(gradient)

        def move() -> None:
            change = -group["lr"] * direction(group["damping"])
            for parameter, start, part in zip(
                parameters, starts, change.split([p.numel() for p in starts]), strict=True
            ):
                parameter.copy_(start + part.view_as(start))

        return loss, move

    def _solve(self, gradient: Tensor) -> Callable[[float], Tensor]:
        """The preconditioned gradient, as a function of the damping."""
        matrix = self.matrix()
        # A parameter that the sample hardly feels must not be scaled up until it moves freely.
        scales = (matrix.diagonal() + 1e-6 * matrix.diagonal().mean() + 1e-300).rsqrt()
        stiffness, modes = torch.linalg.eigh(matrix * torch.outer(scales, scales))
        force = modes.T @ (scales * gradient)
        return lambda damping: scales * (modes @ (force / (stiffness.clamp(min=0) + damping)))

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
    """Newton steps with a positive Hessian, damped as Levenberg and Marquardt do until the loss falls."""

    LEAST_DAMPING = 1e-7

    def __init__(self, params: Iterable[nn.Parameter], curvature: Callable[[], Tensor], lr: float = 1.0) -> None:
        super().__init__(params, curvature, lr, damping=1e-3)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any]) -> Any:  # type: ignore[override]
        group = self.param_groups[0]
        group["damping"] = max(group["damping"], self.LEAST_DAMPING)
        return self._search(closure, "damping", braver=0.15, warier=8.0)


class LeastSquares(_Preconditioned):
    """Gauss-Newton steps, shortened until the loss falls, from a `jacobian` of full rank.

    It is factorised itself: its square, the Hessian, may span more orders of magnitude than a double holds.
    """

    def __init__(self, params: Iterable[nn.Parameter], jacobian: Callable[[], Tensor]) -> None:
        super().__init__(params, jacobian, lr=1.0, damping=0.0)

    def _solve(self, gradient: Tensor) -> Callable[[float], Tensor]:
        triangle = torch.linalg.qr(self.matrix(), mode="r").R
        return lambda _: torch.cholesky_solve(gradient[:, None], triangle, upper=True)[:, 0]

    @torch.no_grad()
    def step(self, closure: Callable[[], Any]) -> Any:  # type: ignore[override]
        self.param_groups[0]["lr"] = 1.0
        return self._search(closure, "lr", braver=1.0, warier=0.4)
