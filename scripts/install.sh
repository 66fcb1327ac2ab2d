#!/bin/sh
# Installs the checkout into .venv with the given extras, at the versions in constraints.txt.
# With --find-python it only prints the interpreter that it would use.
set -eu

suits() {
    "$1" -c 'import sys; sys.exit(sys.version_info[:2] not in ((3, 11), (3, 12)))' 2>/dev/null
}

# uv finds a Python 3.12 that is not on the PATH, or else downloads one. Any Python can install uv itself.
python_from_uv() {
    if ! uv=$(command -v uv); then
        uv=build/uv/bin/uv
        [ -x $uv ] || { python3 -m venv build/uv && build/uv/bin/pip install --quiet --constraint constraints.txt uv; } >&2 ||
            return
    fi
    "$uv" python find --no-project --system 3.12 2>/dev/null && return
    echo "This machine has no Python 3.11 or 3.12, so uv is fetching 3.12." >&2
    "$uv" python install --no-bin 3.12 >&2 && "$uv" python find --no-project --system 3.12
}

find_python() {
    if [ -n "${PYTHON:-}" ]; then set -- "$PYTHON"; else set -- python3 python3.12 python3.11 python; fi
    for python; do
        if suits "$python"; then
            echo "$python"
            return
        fi
    done
    [ -z "${PYTHON:-}" ] && python_from_uv && return
    echo "spacefluid needs Python 3.11 or 3.12, and found neither as: $*. Name one with make PYTHON=PATH." >&2
    return 1
}

if [ "$1" = --find-python ]; then
    find_python
    exit
fi

if ! suits .venv/bin/python || [ ! -x .venv/bin/uv ]; then
    python=$(find_python)
    echo "Creating .venv with $("$python" --version)."
    "$python" -m venv .venv
    .venv/bin/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt uv
fi

echo "Installing spacefluid[$1]."
# Compiled kernels are cached in the tree of links, which the install empties.
kernels=$(mktemp)
trap 'rm "$kernels"' EXIT
find build -name '*.nb[ic]' 2>/dev/null | tar -cf "$kernels" -T -

# Editors and type checkers follow the links of strict mode. They cannot run the import hook of the default mode.
set -- --quiet --constraint constraints.txt --config-settings editable_mode=strict --editable ".[$1]"
# uv is many times quicker, but does not read pip's settings, such as a company's mirror.
.venv/bin/uv pip install --python .venv/bin/python --reinstall-package spacefluid "$@" ||
    .venv/bin/python -m pip install "$@"
tar -xf "$kernels"
