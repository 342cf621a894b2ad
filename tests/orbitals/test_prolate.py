from dataclasses import replace

import numpy as np
import pytest
import torch
from support import mean_field, trial

from torchqmc.meanfield.prolate.tabulation import tabulate


def on_rings(orbitals, grid, spin, count):
    """The density and the kinetic energy density on `grid`, averaged around the axis."""
    x, _, z = np.moveaxis((grid.points - grid.centre) @ grid.axes.T, -1, 0)
    angles = np.arange(4)[:, None, None] * np.pi / 2
    points = np.stack(np.broadcast_arrays(x * np.cos(angles), x * np.sin(angles), z), -1) @ grid.axes + grid.centre
    value, gradient, _ = orbitals(torch.tensor(points).reshape(4, -1, 3).permute(2, 0, 1), torch.full((4,), spin))
    return [f[:count].sum(0).mean(0).reshape(x.shape).numpy() for f in (value**2, gradient.square().sum(0) / 2)]


@pytest.mark.parametrize("name", ["li", "oh", "hooke"])
def test_the_table_reproduces_the_solver(name):
    result = mean_field(name)
    grid, system = result.problem.grid, result.problem.system
    orbitals = tabulate(result.problem, result.shells)
    fine = replace(grid, radial_size=200)  # a spline's slope ripples between its knots, which few nodes would alias
    for spin, count in enumerate((system.up, system.down)):
        assert grid.integrate(abs(on_rings(orbitals, grid, spin, count)[0] - result.densities[spin])) < 2e-5
        levels = sum(shell.level * shell.occupation for shell in result.shells[spin])
        potential = grid.integrate(result.densities[spin] * (result.problem.external + result.screening[spin]))
        assert fine.integrate(on_rings(orbitals, fine, spin, count)[1]) == pytest.approx(levels - potential, rel=2e-5)


@pytest.mark.parametrize("name", ["h", "h2", "hooke"])
def test_the_tail_decays_without_a_node(name):
    psi = trial(name, jastrow="none")
    positions = torch.full((400, psi.system.electrons, 3), 0.3, dtype=torch.float64)
    positions[:, 0] = torch.linspace(2, 90, 400)[:, None] * torch.tensor([0.6, 0.0, 0.8])
    sign, log = psi(positions)
    assert (sign == sign[0]).all()
    assert (log.diff() < 0).all()
