# shellcheck shell=bash
# What .ci/windows and .ci/arm share: another platform's Python, and what is tried with it. They need micromamba and uv.
# With DTOMO_FOREIGN_DIR set, the installation and the compiled kernels are kept there for the next run.
checkout=$PWD
version=3.13

if [ -n "${DTOMO_FOREIGN_DIR:-}" ]; then
    place=$DTOMO_FOREIGN_DIR/$(basename "$0")
    mkdir -p "$place"
else
    place=$(mktemp -d)
    trap 'rm -rf "$place"' EXIT
fi

# Takes conda's name for the platform, uv's, and the folder in which that Python looks for packages.
install_python() {
    if [ ! -d "$place/python" ]; then
        CONDA_OVERRIDE_GLIBC=2.28 micromamba create -q -y -p "$place/python" --platform "$1" \
            --override-channels -c conda-forge "python=$version"
    fi
    uv pip install -q --target "$place/python/$3" --python-platform "$2" --python-version "$version" \
        --only-binary :all: -r pyproject.toml --extra zeiss --extra fits --extra edf --extra dicom \
        hypothesis jsonschema pytest pytest-timeout
}

# With the function `foreign_python`, which the caller defines. Arguments go to pytest, in the place of the usual run.
run_the_demo_and_the_tests() {
    local status=0
    if [ $# = 0 ]; then
        (cd "$(mktemp -d -p "$place")" && foreign_python -m dtomo demo) || status=$?
        set -- tests/store tests/driver tests/scans/readers tests/kernels tests/operators/test_{parallel,fourier,cone,fan}.py
    fi
    cd "$checkout" || return
    foreign_python -m pytest -q -p no:cacheprovider --disable-warnings --timeout 1800 "$@" || status=$?
    return "$status"
}
