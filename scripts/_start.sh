# Hand the arguments to _launch.py, on the active Python or else on the system's.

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
    for candidate in python3 python /usr/bin/python3; do
        launch_with "$candidate" "$@"
    done
    echo "parnepv: put Python 3.10 or later on PATH (on Debian: apt-get install python3)" >&2
fi
exit 2
