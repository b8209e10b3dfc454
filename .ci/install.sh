# shellcheck shell=bash
# Installs the programs that the parts of .ci/run need. Each function is quick once its programs are there,
# but the guests are always built anew.
# Debian's packages go on the machine, and everything else in target/.

as_root() { if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi; }

# Takes the names of Debian packages.
need_packages() {
  local package missing=()
  for package; do
    [ "$(dpkg-query -Wf '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || missing+=("$package")
  done
  [ "${#missing[@]}" = 0 ] && return
  as_root apt-get update -qq
  as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

# Building with the feature etcd needs protoc.
need_protoc() { need_packages libprotobuf-dev protobuf-compiler; }

pip_() { target/tools/bin/pip --quiet --disable-pip-version-check "$@"; }

# The linters, pytest, and the clouds' own clients.
need_python_tools() {
  local wanted
  wanted=$(cat .ci/requirements.txt tests/browser/requirements.txt)
  [ "$wanted" = "$(cat target/tools/installed 2>/dev/null)" ] && return
  need_packages python3-venv
  python3 -m venv target/tools
  pip_ install -r .ci/requirements.txt
  echo "$wanted" >target/tools/installed
}

# Our own Python package, built from the working tree as users would get it. It is installed once in a run,
# since tests in the background may be using it.
need_python_package() {
  [ -z "${has_python_package:-}" ] || return 0
  need_python_tools
  rm -rf target/wheels
  pip_ wheel --no-deps --wheel-dir target/wheels clients/python/
  pip_ uninstall --yes fleetfit 2>/dev/null
  pip_ install target/wheels/fleetfit-*.whl
  has_python_package=yes
}

need_node_tools() {
  command -v npm >/dev/null || need_packages npm
  npm --prefix tests/browser install --silent
}

need_semver_checks() {
  local version=0.51.0
  # Optimising it would take several minutes, and save less than one.
  [ "$(cargo semver-checks --version 2>/dev/null)" = "cargo-semver-checks $version" ] ||
    CARGO_PROFILE_RELEASE_OPT_LEVEL=0 CARGO_PROFILE_RELEASE_LTO=off CARGO_PROFILE_RELEASE_CODEGEN_UNITS=256 \
    CARGO_PROFILE_RELEASE_DEBUG=false cargo install --quiet --locked --root target/tools "cargo-semver-checks@$version"
}

# The binary that the tests in other languages run.
need_binary() {
  need_protoc
  cargo build --bins --examples --features etcd
}

# A kernel and a tiny system for the tests of the QEMU provider.
need_small_guest() {
  need_packages cpio qemu-system-x86 xz-utils
  as_root apt-get update -qq
  deploy/qemu/build-guest.sh "$FLEETFIT_TEST_GUEST"
}

# A Debian guest with systemd and sshd, for the tests of `fleetfit run`.
need_ssh_guest() {
  need_packages e2fsprogs mmdebstrap openssh-client qemu-system-x86
  as_root deploy/qemu/build-ssh-guest.sh "$FLEETFIT_TEST_SSH_GUEST"
}

# What tests/run/isolated and tests/run/build-images use.
need_podman() { need_packages busybox-static crun iproute2 podman; }

# Takes a folder in target/, and then the names of conda-forge's packages.
need_from_conda() {
  [ -d "target/$1/bin" ] && return
  command -v micromamba >/dev/null || { echo "Install micromamba first; it fetches ${*:2}." >&2; return 1; }
  micromamba create --quiet --yes --prefix "$PWD/target/$1" --override-channels --channel conda-forge "${@:2}"
}

need_engines() { need_from_conda engines cromwell=89 sprocket=0.17; }

# The manual's site builder, and a checker of links.
need_mdbook() { need_from_conda mdbook mdbook=0.5 lychee; }
