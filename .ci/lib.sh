# shellcheck shell=bash
# What the scripts in this folder share. Source it after `set -euo pipefail`.
#
# It moves to the top of the checkout and makes the folder $scratch. When the script ends, however
# it ends, it runs what on_exit was given, last first, and removes $scratch.

if [[ -n ${CBPIR_BIN:-} ]]; then
    CBPIR_BIN=$(realpath "$CBPIR_BIN")
fi
cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit

tools=${CI_TOOLS:-${XDG_CACHE_HOME:-$HOME/.cache}/cbpir-ci}
scratch=$(mktemp -d)
exit_steps=()

# on_exit COMMAND...: runs it when the script ends, with the script's status in $exit_status.
on_exit() {
    exit_steps=("$(printf '%q ' "$@")" "${exit_steps[@]}")
}

run_exit_steps() {
    exit_status=$?
    local step
    for step in "${exit_steps[@]}"; do
        eval "$step" || true
    done
    rm -rf "$scratch"
    exit "$exit_status"
}
trap run_exit_steps EXIT
trap 'exit 130' INT
trap 'exit 143' TERM

fail() {
    echo "${0##*/}: FAILED: $*" >&2
    exit 1
}

pass() {
    echo "${0##*/}: ok at ${SECONDS}s: $*"
}

# expect WHAT WANTED FOUND
expect() {
    [[ $2 == "$3" ]] || fail "$1: expected '$2', found '$3'"
}

need_binary() {
    [[ -x ${CBPIR_BIN:-} ]] || fail "set CBPIR_BIN to a built cbpir, such as target/debug/cbpir"
}

# expect_demo BINARY FLAG...: the demo retrieves with every scheme, and leaves nothing behind.
expect_demo() {
    local scheme
    mkdir -p "$scratch/tmp"
    TMPDIR=$scratch/tmp "$1" demo "${@:2}" >"$scratch/demo"
    for scheme in packed xpir simplepir cbcpir; do
        grep -q "^$scheme .* identical$" "$scratch/demo" || fail "$scheme: $(<"$scratch/demo")"
    done
    expect "what the demo left" "" "$(ls -A "$scratch/tmp")"
}

as_root() {
    if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

# apt_install PACKAGE...: installs those that are missing.
apt_install() {
    local package missing=()
    for package; do
        if [[ $(dpkg-query -Wf '${db:Status-Status}' "$package" 2>/dev/null) != installed ]]; then
            missing+=("$package")
        fi
    done
    ((${#missing[@]})) || return 0
    local apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300)
    as_root "${apt[@]}" update
    as_root "${apt[@]}" install -y --no-install-recommends "${missing[@]}" >/dev/null
}

# conda_install PACKAGE...: puts conda-forge's packages first on PATH, from folders under $tools.
# Packages that must share a folder go in one argument.
conda_install() {
    local package prefix specs
    for package; do
        prefix=$tools/${package//[^a-zA-Z0-9._-]/_}
        if [[ ! -e $prefix/.complete ]]; then
            command -v micromamba >/dev/null ||
                fail "$package comes from conda-forge; install micromamba and put it on PATH"
            rm -rf "$prefix"
            read -ra specs <<<"$package"
            micromamba create -q -y -p "$prefix" --override-channels -c conda-forge "${specs[@]}"
            touch "$prefix/.complete"
        fi
        PATH=$prefix/bin:$PATH
    done
}

# with_oldest_rust COMMAND...: runs it with the oldest Rust that is supported, which has the Wasm target.
with_oldest_rust() (
    version=$(sed -n 's/^rust-version = "\(.*\)"$/\1/p' Cargo.toml).0
    conda_install "rust=$version rust-std-wasm32-unknown-unknown=$version"
    rustc --version
    CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-target}/oldest "$@"
)

# pip_install ARGUMENT...: installs into the environment $tools/python.
pip_install() {
    if [[ ! -x $tools/python/bin/pip ]]; then
        apt_install python3-venv
        python3 -m venv "$tools/python"
    fi
    "$tools/python/bin/pip" install --quiet --disable-pip-version-check "$@"
}

# Installs bindings/python in $scratch/site, and puts that on PYTHONPATH.
#
# maturin has cargo build one package, whose dependencies then get other features than in the
# workspace's tests, and would all be compiled again. So its cargo builds them as those tests do.
install_python_package() {
    cat >"$scratch/cargo" <<'END'
#!/bin/sh
unset CARGO
[ "$1" = rustc ] || exec cargo "$@"
exec cargo build --locked --workspace --lib --test cluster --message-format json-render-diagnostics
END
    chmod +x "$scratch/cargo"
    pip_install maturin
    CARGO=$scratch/cargo PATH=$tools/python/bin:$PATH MATURIN_PEP517_ARGS='--profile dev' \
        pip_install --no-build-isolation --target "$scratch/site" ./bindings/python
    export PYTHONPATH=$scratch/site
}

# wait_until SECONDS COMMAND...: repeats the command until it succeeds, or fails with its output.
wait_until() {
    local limit=$1 started=$SECONDS output
    shift
    until output=$("$@" 2>&1); do
        ((SECONDS - started < limit)) || fail "still not so after ${limit}s: $*"$'\n'"$output"
        sleep 0.1
    done
}

# Prints a port of 127.0.0.1 that is free now, for a program that cannot choose one itself.
free_port() {
    perl -MIO::Socket::INET -e \
        'print IO::Socket::INET->new(Listen => 1, LocalAddr => "127.0.0.1")->sockport'
}

# background LOG COMMAND...: starts a program, which is killed when the script ends. Its id is $!.
background() {
    local log=$1
    shift
    "$@" >"$log" 2>&1 &
    on_exit stop_job "$!" "$log"
}

stop_job() {
    if grep -qx "$1" <(jobs -pr); then
        kill -KILL "$1"
        wait "$1" 2>/dev/null || true
    fi
    if ((exit_status != 0)); then
        tail -v -n 20 "$2" >&2
    fi
}

# start_server NAME ARGUMENT...: runs cbpir, logging to $scratch/NAME.log, and notes where it is.
declare -A url pid
# shellcheck disable=SC2034 # The scripts read them.
start_server() {
    local name=$1 log=$scratch/$1.log
    shift
    rm -f "$log"
    background "$log" "$CBPIR_BIN" "$@"
    pid[$name]=$!
    wait_until 30 grep -q '^listening on ' "$log"
    url[$name]=$(sed -n 's/^listening on //p' "$log")
}

# kill_server NAME
kill_server() {
    kill -KILL "${pid[$1]}"
    wait "${pid[$1]}" 2>/dev/null || true
}
