# Sourced by the other scripts. `use_environment EXTRAS` makes the project's virtual environment if it is
# missing, installs torchqmc with those extras if pyproject.toml has changed, and puts it first on PATH.
# TORCHQMC_VENV names another place for it than .venv.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=${TORCHQMC_VENV:-$root/.venv}
torch_version=2.13.0

install_torch() {
    local install=("$venv/bin/python" -m pip install --quiet)
    if [ "$(uname)" != Linux ] || nvidia-smi >/dev/null 2>&1; then
        "${install[@]}" "torch==$torch_version"
    else  # the default Linux build brings several gigabytes of CUDA libraries
        "${install[@]}" "torch==$torch_version+cpu" 2>/dev/null ||
            "${install[@]}" "torch==$torch_version" --index-url https://download.pytorch.org/whl/cpu
    fi
}

use_environment() {
    local extras=$1 python=${PYTHON:-python3}
    local stamp=$venv/.installed-$extras wanted
    wanted="$root $(cksum <"$root/pyproject.toml")"
    if [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ]; then
        if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
            echo "torchqmc needs Python 3.11 or newer: set PYTHON to one." >&2
            return 1
        fi
        echo "Installing torchqmc[$extras] into $venv" >&2
        [ -x "$venv/bin/python" ] || "$python" -m venv "$venv"
        "$venv/bin/python" -m pip show --quiet torch 2>/dev/null || install_torch
        "$venv/bin/python" -m pip install --quiet --editable "$root[$extras]"
        echo "$wanted" >"$stamp"
    fi
    export PATH=$venv/bin:$PATH
}
