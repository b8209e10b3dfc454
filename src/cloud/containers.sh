#!/bin/sh
# Runs as root when a VM first boots, and installs podman. No job runs there until it has ended.
# An image that has podman already spares each VM this wait.
set -eu
if command -v podman >/dev/null && command -v crun >/dev/null; then exit 0; fi

install_packages() {
  if command -v apt-get >/dev/null; then
    # A new VM may be updating itself just now, and hold the lock.
    apt-get update -q && DEBIAN_FRONTEND=noninteractive apt-get -o DPkg::Lock::Timeout=120 install -qy \
      --no-install-recommends podman crun uidmap fuse-overlayfs dbus-user-session ca-certificates
  else
    dnf install -y podman crun
  fi
}

for pause in 5 15 30; do
  install_packages && exit 0
  sleep "$pause"
done
install_packages
