import numpy as np
import pytest
from support import result


def test_an_earlier_run_and_a_table(command, tmp_path):
    command("task=scf", "system=h", "orbitals.xc=xkli", "output=scf")
    radii = np.geomspace(1e-4, 45, 2000)
    np.savetxt(tmp_path / "n.txt", np.c_[radii, np.exp(-2 * radii) / np.pi], header="r n")
    command("task=invert", "invert.density=scf/", "output=first")
    command("task=invert", "system=h", "invert.density=n.txt", "output=second")
    for folder in ("first", "second"):
        assert result(folder)["eigenvalues"]["up"][:5] == pytest.approx([-0.5] + 4 * [-0.125], abs=1e-3)
        assert (tmp_path / folder / "xc_potential.png").exists()
