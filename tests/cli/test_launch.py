import os
import signal
from pathlib import Path

import pytest
from support import assert_agrees, result, started

from torchqmc import ConvergenceError, Estimate
from torchqmc.cli.placement import Placement
from torchqmc.meanfield.gaussian.solve import GaussianProblem


def test_launchers_are_recognised(monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "8")
    assert Placement.found() == Placement()
    for name, value in {"STEP_NUM_TASKS": 8, "STEP_NUM_NODES": 2, "PROCID": 5, "LOCALID": 1}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert Placement.found() == (5, 8, 1, 4)
    for name, value in Placement(2, 4, 0, 2).variables().items():
        monkeypatch.setenv(name, value)
    assert Placement.found() == (2, 4, 0, 2)


def test_two_ranks_survive_a_death_and_resume_on_one(command, tmp_path):
    helium = ["system=he", "optimize.walkers=200", "optimize.samples=2000", "optimize.rounds=2"]
    sampling = ["dmc.walkers=401", "dmc.timestep=0.04", "dmc.steps=100000", "checkpoint_minutes=0.002", "seed=1"]
    run = started(tmp_path, *helium, *sampling, "devices=2", "output=out")
    (child,) = Path(f"/proc/{run.pid}/task/{run.pid}/children").read_text().split()
    os.kill(int(child), signal.SIGKILL)
    last_words = run.communicate(timeout=60)[1]
    assert (run.returncode, "Traceback" in last_words, "Another rank has died" in last_words) == (1, False, True)

    command("resume=out", "dmc.steps=600")
    assert (result("out")["ranks"], len(list(Path("out").glob("events*")))) == (2, 2)
    command("resume=out", "dmc.steps=900", "devices=1")
    assert (result("out")["ranks"], result("out")["walker_steps"]) == (1, 401 * 900)
    assert result("out")["variance"]["mean"] < 0.05
    assert_agrees(Estimate(**result("out")["energy"]), -2.9037244, 2e-3)


@pytest.mark.slow
def test_two_ranks_heal_one_function(command):
    """From a random start, which each rank would otherwise draw for itself. Healing lasts until it has converged."""
    beryllium = "task=heal", "system=be", "system.ecp=bfd", "orbitals.basis=vdz", "heal.start=random", "seed=1"
    command(*beryllium, "dmc.walkers=401", "dmc.steps=5000", "devices=2", "output=out")
    assert result("out")["ranks"] == 2
    assert_agrees(Estimate(**result("out")["gain"]), 0, 1e-3, margin=1e-3)  # no nodes, but a localisation error
    first, *_, last = (iteration["energy"]["mean"] for iteration in result("out")["iterations"])
    assert first > last + 0.3
    assert not any("energy worse" in warning for warning in result("out")["warnings"])


@pytest.mark.slow
def test_differences_forces_and_excited_states_on_two_ranks(command, monkeypatch):
    common = "devices=2", "seed=1", "dmc.walkers=401", "dmc.steps=1500", "dmc.timestep=0.03", "jastrow=pade"
    command("task=binding", "system=h2", "binding.fragments=atoms", *common, "output=binding")
    assert_agrees(Estimate(**result("binding")["difference"]), -0.1744757, 2e-3)

    Path("frames.xyz").write_text("2\n\nLi 0 0 0\nH 0 0 1.6\n2\n\nH 0 0 0\nH 0 0 0.529177\n")
    frames = "system=molecule", "system.structure=frames.xyz", "orbitals.method=cisd", "orbitals.basis=vdz"
    solve = GaussianProblem.solve

    def failing(problem, monitor):
        """Only the first rank solves for orbitals, and it is this process."""
        if problem.system.formula == "LiH":
            raise ConvergenceError("The SCF did not converge.")
        return solve(problem, monitor)

    monkeypatch.setattr(GaussianProblem, "solve", failing)
    command("task=forces", *frames, *(key.replace("=1500", "=3000") for key in common), "output=forces")
    failed, found = result("forces")["frames"]
    assert "converge" in failed["failure"]
    assert_agrees(Estimate(*(found["forces"][field][0][2] for field in ("mean", "error"))), -0.32247, 5e-3)

    command("task=excited", "system=h2", "orbitals.basis=vdz", *common, "output=excited")
    assert_agrees(Estimate(**result("excited")["excitation_energies"][0]), 1.174476 - 0.705771, 3e-3)
