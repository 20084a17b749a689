# Sourced by the commands in ci/: moves to the checkout, and sets up environments in it.

set -euo pipefail

# Given relative to where the command was typed, which we are about to leave.
if [ -d "${FASTMSM_PEER_DATA:-}" ]; then
  FASTMSM_PEER_DATA=$(cd "$FASTMSM_PEER_DATA" && pwd)
fi
cd "$(dirname "${BASH_SOURCE[0]}")/.."
root=$PWD
unset PYTHONPATH PYTHONHOME  # what runs is what was installed
export PIP_DISABLE_PIP_VERSION_CHECK=1 OPENBLAS_NUM_THREADS=1

say() { echo "== $*" >&2; }
fail() { echo "error: $*" >&2; exit 1; }

# Prints the path of a Python that is new enough. $PYTHON names one.
find_python() {
  local name
  for name in ${PYTHON:+"$PYTHON"} python3 python3.13 python3.12 python3.11 python; do
    "$name" -c 'import sys; assert sys.version_info >= (3, 11); print(sys.executable)' \
      2>/dev/null && return
    [ -z "${PYTHON:-}" ] || fail "PYTHON is $PYTHON, which is not Python 3.11 or newer."
  done
  fail "fastmsm needs Python 3.11 or newer, and none is on PATH. Install one, or set PYTHON to it."
}

need_compiler() {
  local name names=${CC:-cc gcc clang}
  for name in $names; do
    command -v "$name" >/dev/null && return
  done
  fail "building fastmsm needs a C compiler, and none was found (tried: $names). Install one" \
    "(Debian, Ubuntu: apt install gcc; macOS: xcode-select --install), or set CC to it."
}

# enter FOLDER: makes a virtual environment there unless a working one exists, and activates it.
enter() {
  # One that was moved, or was made with another Python or compiler, is made again.
  local recipe="$1 ${PYTHON:-} ${CC:-}"
  if [ "$(cat "$1/recipe" 2>/dev/null)" != "$recipe" ] || ! "$1/bin/python" -c '' 2>/dev/null; then
    local python
    python=$(find_python)
    say "Making a Python environment in $1"
    "$python" -m venv --clear "$1" ||
      fail "$python could not make an environment. On Debian and Ubuntu: apt install python3-venv"
    echo "$recipe" >"$1/recipe"
  fi
  export VIRTUAL_ENV=$1 PATH=$1/bin:$PATH
}

# A checksum of all that goes into the package.
fingerprint() {
  find pyproject.toml meson.build meson.options src -type f -not -path '*/__pycache__/*' \
    -exec cksum {} + | LC_ALL=C sort | cksum
}

# install_fastmsm EXTRAS [PIP OPTIONS]: builds the checkout and installs it in the active
# environment, unless that is up to date. Only kernels that changed are compiled again.
install_fastmsm() {
  local extras=$1 stamps=$VIRTUAL_ENV/installed wanted
  shift
  wanted=$(fingerprint)
  grep -qsxF "$wanted [$extras] $*" "$stamps" && return
  need_compiler
  grep -qsF "$wanted [" "$stamps" || rm -f "$stamps"
  say "Building and installing fastmsm${extras:+[$extras]}. The first time takes a few minutes."
  python ci/requirements.py build | python -m pip install --quiet -r /dev/stdin ninja
  python -m pip install --quiet --no-build-isolation \
    --config-settings=build-dir="$VIRTUAL_ENV/build" "$@" ".${extras:+[$extras]}" ||
    fail "the build failed, as shown above. If Python.h is missing: apt install python3-dev"
  echo "$wanted [$extras] $*" >>"$stamps"
}

# use_build NAME [MESON OPTIONS]: another build of the package, which hides the one in .venv.
use_build() {
  local folder=$root/.venv/builds/$1
  shift
  enter "$root/.venv"
  install_fastmsm test,lint
  say "Building with $*"
  rm -rf "$folder/site"
  python -m pip install --quiet --no-build-isolation --no-deps --target "$folder/site" \
    --config-settings=build-dir="$folder/build" "${@/#/--config-settings=setup-args=}" .
  export PYTHONPATH=$folder/site
}

# The tests that reach every compiled module.
kernel_tests=(
  tests/kernels tests/likelihood tests/inference/test_decoding.py tests/model/test_records.py
  tests/model/test_life_table.py tests/prediction/test_restarting.py tests/studies/test_aalen_johansen.py
)
