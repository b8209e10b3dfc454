#!/usr/bin/env bash
# Builds a tiny guest for the qemu provider: OUT_DIR/vmlinuz and OUT_DIR/initramfs.gz.
# Run it on amd64 Debian, after `apt-get update`. It needs cpio and xz, but not root: the packages
# are downloaded and unpacked, and nothing is installed on the host.
set -euo pipefail

if [ $# != 1 ] || [[ $1 == -* ]]; then
  echo "usage: $0 OUT_DIR" >&2
  exit 2
fi
fail() { echo "$0: $*" >&2; exit 1; }
for tool in apt-get dpkg-deb cpio gzip xz; do
  command -v "$tool" >/dev/null || fail "$tool is needed, and is not installed"
done

here=$(dirname "$(realpath "$0")")
mkdir -p "$1"
out=$(realpath "$1")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

# linux-image-cloud-amd64 is empty, and depends on the current kernel.
kernel=$(LC_ALL=C apt-cache depends linux-image-cloud-amd64 |
  awk '/Depends: linux-(image|binary|modules)-/ { print $2 }') || true
[ -n "$kernel" ] || fail "apt does not know linux-image-cloud-amd64; run apt-get update"
mapfile -t packages <<<"$kernel"
apt-get download -qq -o APT::Sandbox::User="$(id -un)" "${packages[@]}" busybox-static
for package in ./*.deb; do dpkg-deb --extract "$package" debian; done

mkdir -p root/{bin,dev,etc,modules,proc,run,sys,tmp}
install -m 755 "$(find debian -type f -path '*/bin/busybox' -print -quit)" root/bin/busybox
install -m 755 "$here/init" root/init

# Adds a module after those that it needs. One that has no file is built into the kernel.
add_module() {
  local file needed copy="root/modules/$1.ko"
  file=$(find debian -name "$1.ko*" -print -quit)
  if [ -z "$file" ] || [ -e "$copy" ]; then return; fi
  xz --decompress --force --stdout "$file" >"$copy"
  for needed in $(tr '\0' '\n' <"$copy" | LC_ALL=C sed -n 's/^depends=//p' | tr , ' '); do
    add_module "$needed"
  done
  echo "$1" >>root/modules/order
}
for module in virtio_pci virtio_net virtio_blk; do add_module "$module"; done

(cd root && find . | LC_ALL=C sort | cpio --create --quiet --format newc --owner 0:0) |
  gzip --no-name >initramfs.gz
install -m 644 initramfs.gz "$out/initramfs.gz"
install -m 644 debian/boot/vmlinuz-* "$out/vmlinuz"
echo "built $out/vmlinuz and $out/initramfs.gz"
