#!/usr/bin/env bash
# Builds a Debian guest for `fleetfit run` in DIR, where `fleetfit init qemu` then writes settings.
# Run it as root on amd64 Debian. It needs mmdebstrap and e2fsprogs, and takes its packages from
# this machine's apt sources.
set -euo pipefail

if [ $# != 1 ] || [[ $1 == -* ]]; then
  echo "usage: $0 DIR" >&2
  exit 2
fi
fail() { echo "$0: $*" >&2; exit 1; }
PATH=$PATH:/usr/sbin:/sbin
[ "$(id -u)" = 0 ] || fail "the guest's files must belong to root, so run this with sudo"
for tool in mmdebstrap mke2fs; do
  command -v "$tool" >/dev/null || fail "$tool is needed: apt-get install mmdebstrap e2fsprogs"
done

mkdir -p "$1"
out=$(realpath "$1")
work=$(mktemp -d)
trap 'rm -rf --one-file-system "$work"' EXIT
chmod 755 "$work"
root=$work/root

packages=(busybox-static ca-certificates cloud-init crun dbus ifupdown iproute2 isc-dhcp-client libpam-systemd
  linux-image-cloud-amd64 make openssh-server podman systemd-sysv udev uidmap)
sources=()
for list in /etc/apt/sources.list /etc/apt/sources.list.d/debian.sources; do
  if [ -s "$list" ]; then sources+=("$list"); fi
done
# shellcheck source=/dev/null
suite=$(. /etc/os-release && echo "$VERSION_CODENAME")
mmdebstrap --quiet --variant=apt --include="${packages[*]}" --aptopt='Acquire::Retries "3"' \
  --dpkgopt='path-exclude=/usr/share/doc/*' --dpkgopt='path-exclude=/usr/share/man/*' \
  "$suite" "$root" "${sources[@]}"

cat >"$root/etc/cloud/cloud.cfg.d/90-fleetfit.cfg" <<'YAML'
# With any other source, cloud-init would look for a metadata service.
datasource_list: [NoCloud, None]
locale: C.UTF-8
resize_rootfs: false
ssh_pwauth: false
YAML
echo '/dev/vda / ext4 defaults 0 0' >"$root/etc/fstab"
echo 'LANG=C.UTF-8' >"$root/etc/default/locale"
echo '127.0.0.1 localhost' >"$root/etc/hosts"
echo 'nameserver 10.0.2.3' >"$root/etc/resolv.conf"
: >"$root/etc/machine-id"
rm -f "$root"/etc/ssh/ssh_host_*

install -m 644 "$root"/boot/vmlinuz-* "$out/vmlinuz"
install -m 644 "$root"/boot/initrd.img-* "$out/initrd.img"
# A VM that is running keeps the disk that it has open.
mke2fs -q -t ext4 -d "$root" "$out/disk.new" 8G >/dev/null
mv "$out/disk.new" "$out/disk.img"

chown "${SUDO_UID:-0}:${SUDO_GID:-0}" "$out" "$out"/{vmlinuz,initrd.img,disk.img}
echo "built the guest; now: cd $out && fleetfit init qemu"
