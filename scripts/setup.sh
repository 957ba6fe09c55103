# Sourced by scripts/run and scripts/test: `set_up [EXTRA]` makes $venv ready.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=${GPUTRACK_VENV:-$root/.venv}
# pip takes minutes to byte-compile every module, so Python is left to cache those it imports.
unset PYTHONDONTWRITEBYTECODE

set_up() {
    local stamp=$venv/.gputrack-${1:-base} wanted
    wanted="$root $(cksum <"$root/pyproject.toml")"
    [[ -f $stamp && $(<"$stamp") == "$wanted" ]] && return
    [[ -x $venv/bin/python ]] || "${PYTHON:-python3}" -m venv "$venv"
    echo "Installing into $venv; the first time takes a few minutes." >&2
    "$venv/bin/python" -m pip install --quiet --no-compile --editable "$root${1:+[$1]}" >&2
    echo "$wanted" >"$stamp"
}
