import numpy as np
import pytest
from support import result


def test_an_earlier_run_and_a_table(command, reported_plots, tmp_path):
    command("task=scf", "system=h", "orbitals.xc=xkli", "output=scf")
    radii = np.geomspace(1e-4, 45, 2000)
    np.savetxt(tmp_path / "n.txt", np.c_[radii, np.exp(-2 * radii) / np.pi], header="r n")
    for folder, keys in {"first": ["invert.density=scf/"], "second": ["system=h", "invert.density=n.txt"]}.items():
        reported_plots.clear()
        command("task=invert", *keys, f"output={folder}")
        assert result(folder)["eigenvalues"]["up"][:5] == pytest.approx([-0.5] + 4 * [-0.125], abs=1e-3)
        assert "xc_potential" in reported_plots
