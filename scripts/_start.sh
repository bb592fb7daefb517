# Hand the arguments to _launch.py, on the active Python or else on the system's.

# Print the program that pyenv's shim for python3 would take a fifth of a second to find.
behind_pyenv_shim() {
    shim=$(command -v python3)
    pyenv=${shim%/shims/python3}
    [ "$pyenv" = "${PYENV_ROOT:-$HOME/.pyenv}" ] && [ -z "${PYENV_DIR:-}" ] || return
    folder=$PWD
    while [ -n "$folder" ] && [ ! -f "$folder/.python-version" ]; do folder=${folder%/*}; done
    version=${PYENV_VERSION:-$(cat "$folder/.python-version" || cat "$pyenv/version")}
    echo "$pyenv/versions/$version/bin/python3"
} 2>/dev/null

launch_with() {
    python=$("$1" -ISc 'import sys; assert sys.version_info >= (3, 10); print(sys.executable)' \
        2>/dev/null </dev/null) || return
    shift
    exec "$python" -E "${0%/*}/_launch.py" "$@"
}

if [ -n "${PARNEPV_PYTHON:-}" ]; then
    launch_with "$PARNEPV_PYTHON" "$@"
    echo "parnepv: PARNEPV_PYTHON=$PARNEPV_PYTHON is not a Python 3.10 or later" >&2
else
    for candidate in "$(behind_pyenv_shim)" python3 python /usr/bin/python3; do
        launch_with "$candidate" "$@"
    done
    echo "parnepv: put Python 3.10 or later on PATH (on Debian: apt-get install python3)" >&2
fi
exit 2
