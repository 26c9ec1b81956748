# Sourced by the other scripts. Makes or reuses .venv, and installs when the requirements have changed.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv="$root/.venv"
unset PYTHONDONTWRITEBYTECODE  # modules are compiled when first imported, a minute sooner than pip would compile all

find_python() {
    for candidate in ${PYTHON:-python3 python python3.13 python3.12 python3.11 python3.10}; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 10))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "error: found no Python 3.10 or newer. Install one, or set PYTHON to its path." >&2
    return 2
}

# provide NAME FILE: install the project and a requirements file, unless that is already done.
provide() {
    local stamp="$venv/.installed-$1" wanted python
    wanted="$root $(cat "$root"/requirements*.txt "$root/pyproject.toml" | cksum)"
    [ "$(cat "$stamp" 2>/dev/null)" = "$wanted" ] && return
    if ! "$venv/bin/python" -m pip --version >/dev/null 2>&1; then
        python=$(find_python)
        "$python" -m venv "$venv" >&2
    fi
    echo "Installing into $venv. This happens once." >&2
    "$venv/bin/python" -m pip install --quiet --no-compile -r "$root/$2" --editable "$root" >&2
    echo "$wanted" >"$stamp"
}

gmsh_starts() {
    PATH="$venv/bin:$PATH" gmsh --version >/dev/null 2>&1
}

# Gmsh's wheel links to X and OpenGL libraries that a bare machine lacks. Where there is no wheel, Debian's Gmsh serves.
provide_gmsh() {
    gmsh_starts && return
    local packages=(gmsh)
    if [ -e "$venv/bin/gmsh" ]; then
        packages=(libgl1 libglu1-mesa libgomp1 libfontconfig1 libx11-6 libxcursor1 libxext6 libxfixes3 libxft2
            libxinerama1 libxrender1)
    fi
    if [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null; then
        apt-get update -qq >&2
        DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "${packages[@]}" >&2
    fi
    gmsh_starts && return
    echo "error: gmsh does not start. On Debian, install: ${packages[*]}" >&2
    return 2
}

run_tests() {
    cd "$root"
    OMP_NUM_THREADS=1 exec "$venv/bin/python" -m pytest --numprocesses 2 --dist worksteal "$@"
}
