"""A compiler's cache that cannot be used."""

import os
import shutil
from types import SimpleNamespace

import pytest
import torch

from torchqmc.runtime import compiler
from torchqmc.runtime.cache import VARIABLE, usable_cache


def doubled(own):
    own.expect(1)
    return own.kernel(lambda numbers: 2 * numbers)(torch.ones(3)).tolist()


@pytest.mark.slow
def test_compiling_goes_on_in_a_temporary_folder(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv(VARIABLE, str(tmp_path / "file"))
    own = compiler.Compiler(True)
    assert (doubled(own), own.active, len(own.warnings)) == ([2, 2, 2], True, 1)
    assert f"'{tmp_path}/file' cannot be used (it is not a folder)" in own.warnings[0]


@pytest.mark.parametrize("error", [PermissionError(13, "Permission denied"), ImportError("too short"), EOFError()])
def test_damage_within_the_cache_leaves_the_run_uncompiled(monkeypatch, error):
    def fail(*arguments):
        raise error

    monkeypatch.setattr(compiler, "compile_for", fail)
    with pytest.warns(RuntimeWarning, match="uncompiled"):
        assert doubled(compiler.Compiler(True)) == [2, 2, 2]


def test_a_full_disk_is_left_and_a_home_folder_is_found(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv(VARIABLE, "~/cache")
    with usable_cache() as warnings:
        assert (os.environ[VARIABLE], warnings) == (f"{tmp_path}/cache", [])
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: SimpleNamespace(free=4096))
    with usable_cache() as warnings:
        assert (os.environ[VARIABLE] != f"{tmp_path}/cache", "disk is full" in warnings[0]) == (True, True)
    assert os.environ[VARIABLE] == "~/cache"
