#!/usr/bin/env bash
# Install the committed package as users do, and run the tests under the oldest and the newest Python.
#
#     scripts/check_package.sh [OLD_PYTHON [NEW_PYTHON]]
set -euo pipefail
repo=$(git rev-parse --show-toplevel)
old=${1:-python3.11} new=${2:-python3.13}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
unset PYTHONPATH
git clone --quiet "$repo" source

# The tests run without the source folder, so they can only find what was installed.
check() {
    local python=$1 requirement=$2
    rm -rf venv && "$python" -m venv venv
    venv/bin/python -m pip install --quiet "pip>=25.1"
    venv/bin/python -m pip install --quiet "$requirement" --group source/pyproject.toml:test
    venv/bin/python -m pip list 2>/dev/null | grep -E '^(jax|arviz|jaxcure) '
    venv/bin/jaxcure fit melanoma --formula "Surv(years, event) ~ ulcer + log(thickness)" --quiet
    (cd source && ../venv/bin/pytest -q -n 2 --dist loadfile)
}

"$old" -m venv builder
builder/bin/python -m pip wheel --quiet --no-deps --wheel-dir wheels ./source
rm -r source/jaxcure
check "$old" "$(echo wheels/jaxcure-*.whl)[dask,formats]"
check "$new" "jaxcure[dask,formats] @ git+file://$repo"
