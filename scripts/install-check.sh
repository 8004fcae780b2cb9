#!/usr/bin/env bash
# Build the sdist and the wheel from the working tree, and use them as a stranger would: in clean
# environments outside the checkout, with no pinned versions and an empty form cache.
set -euo pipefail
cd "$(dirname "$0")/.."

fail() {
    echo "install-check: $1" >&2
    exit 1
}

python=$(scripts/find-python.sh)
conda=$(scripts/find-conda.sh) || conda=
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
unset PYTHONPATH
export PIP_DISABLE_PIP_VERSION_CHECK=1

# Takes the environment's name and what to install in it.
new_environment() {
    "$python" -m venv "$1"
    "$1/bin/pip" install --quiet "$2"
}

# Takes the environment's name.
check_first_case() {
    XDG_CACHE_HOME=$scratch/$1/cache timeout 600 "$1/bin/pecem" run paper-1 --out "$1/results"
    [[ -s $1/results/summary.json ]] || fail "$1: paper-1 wrote no summary.json"
}

# Takes a command that must fail with the remedy, and leaves its output in `message`.
check_remedy() {
    if message=$("$@" 2>&1); then
        fail "$* succeeded without DOLFINx"
    fi
    [[ $message == *"[fenicsx]"* ]] || fail "$* does not say how to get DOLFINx: $message"
}

# A repository of its own holds uncommitted changes too, and no stale build folder.
mkdir "$scratch/source"
git ls-files -z --cached --others --exclude-standard |
    tar --null --ignore-failed-read --files-from - -cf - | tar -C "$scratch/source" -xf -
cd "$scratch"
git -C source init --quiet
git -C source add --all
git -C source -c user.name=check -c user.email=check@example.invalid -c commit.gpgsign=false \
    commit --quiet --message "Copy the working tree"

echo "== The sdist, and the wheel built from it"
new_environment builder build
builder/bin/python -m build --outdir dist source >build.log 2>&1 || fail "$(tail -n 20 build.log)"
wheel=$(echo "$scratch"/dist/*.whl)
[[ $wheel == *-py3-none-any.whl ]] || fail "the wheel is not pure Python: $wheel"
"$python" -m zipfile --extract "$wheel" unpacked
diff --recursive --brief source/pecem_fenicsx unpacked/pecem_fenicsx ||
    fail "the wheel and the source differ: see package-data in pyproject.toml"
for file in unpacked/pecem_fenicsx/{py.typed,cases/simple.txt} unpacked/*-info/licenses/LICENSE; do
    [[ -f $file ]] || fail "the wheel lacks ${file#unpacked/}"
done
for file in CITATION.cff environment.yml; do
    tar --wildcards -tf dist/*.tar.gz "*/$file" >/dev/null || fail "the sdist lacks $file"
done
ls dist

echo "== Without DOLFINx"
new_environment from-wheel "$wheel"
check_remedy from-wheel/bin/python -c "import pecem_fenicsx"
check_remedy from-wheel/bin/python -m pecem_fenicsx list
[[ $message != *Traceback* ]] || fail "python -m pecem_fenicsx prints a traceback: $message"
check_remedy from-wheel/bin/pecem run paper-1
[[ $message != *Traceback* ]] || fail "pecem prints a traceback: $message"
echo "$message"

echo "== From the wheel, with [fenicsx]"
from-wheel/bin/pip install --quiet "${wheel}[fenicsx]"
check_first_case from-wheel

echo "== From a git URL, with [fenicsx]"
# pip 23 rejects a URL without a host.
new_environment from-git "pecem-fenicsx[fenicsx] @ git+file://localhost$scratch/source"
check_first_case from-git

if [[ -n $conda ]]; then
    echo "== From the wheel, on the official DOLFINx"
    source/scripts/quietly.sh "$conda" env create --prefix "$scratch/official" \
        --file source/environment.yml
    official/bin/python -m pip install --quiet --root-user-action=ignore "$wheel"
    check_first_case official
else
    echo "== Not tried on the official DOLFINx: no micromamba, mamba or conda is on the PATH"
fi

echo "install-check passed in $SECONDS s"
