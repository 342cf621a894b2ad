import h5py
import pytest
from support import trial

import torchqmc


def test_a_damaged_file_is_named(tmp_path):
    torchqmc.save_wavefunction(trial("he"), tmp_path)
    path = tmp_path / "wavefunction.h5"
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(torchqmc.InputError, match="damaged"):
        torchqmc.load_wavefunction(tmp_path)


def test_a_newer_format_is_refused(tmp_path):
    torchqmc.save_wavefunction(trial("he"), tmp_path)
    with h5py.File(tmp_path / "wavefunction.h5", "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(torchqmc.InputError, match="newer torchqmc"):
        torchqmc.load_wavefunction(tmp_path)
