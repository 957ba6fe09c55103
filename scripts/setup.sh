# Sourced by scripts/run and scripts/test: `set_up [EXTRA]` makes $venv ready.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=${GPUTRACK_VENV:-$root/.venv}

set_up() {
    local stamp=$venv/.gputrack-${1:-base} wanted
    wanted="$root $(cksum <"$root/pyproject.toml")"
    [[ -f $stamp && $(<"$stamp") == "$wanted" ]] && return
    [[ -x $venv/bin/python ]] || "${PYTHON:-python3}" -m venv "$venv"
    echo "Installing into $venv; the first time takes a few minutes." >&2
    # Compiling every module of torch takes minutes; Python compiles those it imports.
    "$venv/bin/python" -m pip install --quiet --no-compile --editable "$root${1:+[$1]}" >&2
    echo "$wanted" >"$stamp"
}
