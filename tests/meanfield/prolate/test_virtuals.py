import numpy as np
import pytest
from support import mean_field

from torchqmc.meanfield.prolate.virtuals import correlating_orbitals


@pytest.mark.parametrize("name", ["li", "c", "lih"])
def test_empty_prolate_orbitals_are_orthonormal_and_compact(name):
    state = mean_field(name)
    orbitals, determinant = correlating_orbitals(state.problem, state.screening, state.fillings, 12, frozen=1)
    assert tuple(map(len, determinant)) == (state.system.up, state.system.down)
    overlaps = [
        [(a.m == b.m) * (a.shell.coefficients @ b.shell.coefficients if a.m == b.m else 0) for a in orbitals]
        for b in orbitals
    ]
    np.testing.assert_allclose(overlaps, np.eye(12), atol=1e-9)
    grid = state.problem.grid
    assert max(grid.integrate(grid.distances[0] * orbital.shell.values**2) for orbital in orbitals) < 8
