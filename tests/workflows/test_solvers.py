import pytest
from support import result, trial

import torchqmc


@pytest.mark.parametrize(
    ("system", "options", "ignored"),
    [
        (torchqmc.Molecule("H"), {"natural": True, "cartesian": True, "extent": 20.0}, ["natural", "cartesian"]),
        (torchqmc.Molecule("He"), {"basis": "6-31g", "extent": 20.0, "resolution": 2.0}, ["extent", "resolution"]),
        (torchqmc.Molecule("He"), {"basis": "6-31g", "method": "uhf", "xc": "lda", "natural": True}, ["xc", "natural"]),
        (torchqmc.Molecule("He"), {"basis": "6-31g", "xc": "lda", "natural": True, "max_iterations": 50}, []),
        (torchqmc.Box(), {"xc": "xlda", "max_iterations": 5}, ["xc", "max_iterations"]),
        (torchqmc.ElectronGas(5, 14), {"occupations": {"up": [7]}}, ["occupations.up"]),
    ],
)
def test_a_setting_that_the_solver_ignores_is_named(system, options, ignored):
    warnings = torchqmc.scf(system, **options).warnings
    assert [warning.partition(" has no effect")[0] for warning in warnings] == [f"orbitals.{key}" for key in ignored]


def test_a_stored_function_needs_no_solver(command):
    torchqmc.save_wavefunction(trial("h"), "psi")
    command(
        "task=vmc",
        "wavefunction=psi",
        "orbitals.xc=xkli",
        "vmc.walkers=20",
        "vmc.steps=4",
        "compile=false",
        "output=out",
    )
    assert "orbitals.xc has no effect: this run does not solve for orbitals." in result("out")["warnings"]
