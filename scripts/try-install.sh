#!/usr/bin/env bash
# Installs the last commit as a user would, outside the checkout, and does the main job with it.
#
#   scripts/try-install.sh [git] [crate] [wheel]      all three by default
#
# PROFILE=dev and CARGO_TARGET_DIR=DIR let it reuse compiled dependencies.
set -euo pipefail

repository=$(git -C "$(dirname "$0")" rev-parse --show-toplevel)
profile=${PROFILE:-release}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
CARGO_TARGET_DIR=$(mkdir -p "${CARGO_TARGET_DIR:=$work/target}" && cd "$CARGO_TARGET_DIR" && pwd)
export CARGO_TARGET_DIR

# A repository of its own, so that what is not committed cannot help.
git init --quiet "$work/source"
git -C "$work/source" pull --quiet "$repository" HEAD

# Estimates a twin's parameters, then writes out an example with real data and runs that.
main_job() {
    cd "$(mktemp -d "$work/job.XXXXXX")"
    "$1" run lorenz96-sparse --json >summary.json
    python3 -c 'import json; F = json.load(open("summary.json"))["parameters"]["F"]; assert abs(F["mean"] - 8) < 0.2, F'
    "$1" init nile mine
    "$1" run mine/experiment.toml --forecast 10 --out results
    grep -q '<svg' results/report.html
    "$1" completions bash | bash -n
}

from_git() {
    # In a reused target folder, cargo would take an older build of this crate for the commit's.
    cargo clean --quiet --package unifilter --profile "$profile" --manifest-path "$work/source/Cargo.toml"
    cargo install --locked --profile "$profile" --root "$work/git" --git "file://$work/source" unifilter
    main_job "$work/git/bin/unifilter"
}

from_crate() {
    # Installing it is the check that `--no-verify` leaves out.
    cargo package --locked --no-verify --manifest-path "$work/source/Cargo.toml" --target-dir "$work"
    tar -xzf "$work"/package/unifilter-*.crate -C "$work"
    cargo install --locked --profile "$profile" --root "$work/crate" --path "$work"/unifilter-*/
    main_job "$work/crate/bin/unifilter"
}

from_wheel() {
    python3 -m venv "$work/venv"
    local pip=("$work/venv/bin/pip" --quiet --disable-pip-version-check)
    MATURIN_PEP517_ARGS="--locked --profile $profile" "${pip[@]}" wheel --no-deps -w "$work/wheel" "$work/source/python"
    "${pip[@]}" install "$work"/wheel/*.whl
    # With numpy alone; the example needs more.
    "$work/venv/bin/python" -c 'import unifilter; assert unifilter.run("nile").parameters["drop"].mean[-1] > 100'
    main_job "$work/venv/bin/unifilter"
    "${pip[@]}" install pandas matplotlib
    "$work/venv/bin/python" "$work/source/python/examples/epidemic.py"
    test -s epidemic.png
}

[ $# -gt 0 ] || set -- git crate wheel
for way; do
    case $way in
    git | crate | wheel) ;;
    *) echo "usage: $0 [git] [crate] [wheel]" >&2 && exit 2 ;;
    esac
    cd "$work"
    "from_$way"
    echo "== The $way install works"
done
