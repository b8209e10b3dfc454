#!/usr/bin/env bash
# Makes a Debian package of a built fleetfit, with its systemd unit, and prints the package's path.
#   deploy/debian/build.sh [BINARY [FOLDER]]
# It needs dpkg-dev.
set -euo pipefail
umask 022
root=$(realpath "$(dirname "$0")/../..")
binary=$(realpath -e "${1:-$root/target/release/fleetfit}")
out=$(realpath -m "${2:-$root/target/debian}")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

install -D --strip "$binary" tree/usr/bin/fleetfit
install -D -m 644 -t tree/etc/fleetfit "$root/deploy/debian/fleetfit.toml"
install -D -m 644 -t tree/usr/share/doc/fleetfit "$root/README.md"
install -D -m 644 -t tree/usr/share/doc/fleetfit/examples "$root"/deploy/config/*.toml "$root/deploy/systemd/qemu.conf"
cat "$root"/LICENSE-* >tree/usr/share/doc/fleetfit/copyright
install -d tree/lib/systemd/system tree/usr/share/bash-completion/completions tree/DEBIAN debian
sed 's|/usr/local/bin/|/usr/bin/|' "$root/deploy/systemd/fleetfit.service" >tree/lib/systemd/system/fleetfit.service
"$binary" completions bash >tree/usr/share/bash-completion/completions/fleetfit

install -t tree/DEBIAN "$root"/deploy/debian/{postinst,prerm,postrm}
echo /etc/fleetfit/fleetfit.toml >tree/DEBIAN/conffiles
touch debian/control # dpkg-shlibdeps insists on one
libraries=$(dpkg-shlibdeps -O tree/usr/bin/fleetfit 2>/dev/null | cut -d= -f2-)
version=$("$binary" --version | cut -d' ' -f2) architecture=$(dpkg --print-architecture)
cat >tree/DEBIAN/control <<CONTROL
Package: fleetfit
Version: $version
Architecture: $architecture
Maintainer: fleetfit
Section: admin
Priority: optional
Depends: $libraries, openssh-client, passwd
Recommends: ca-certificates
Suggests: python3
Description: packs arriving jobs onto rented VMs so that the bill stays small
CONTROL

mkdir -p "$out"
package=$out/fleetfit_${version}_$architecture.deb
dpkg-deb --root-owner-group -Zgzip --build tree "$package" >&2
echo "$package"
