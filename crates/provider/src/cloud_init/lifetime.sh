#!/bin/sh
# Powers this VM off when its lifetime is over, whatever has become of the daemon. It runs at every boot.
set -eu
first=/var/lib/fleetfit-first-boot
booted=$(sed -n 's/^btime //p' /proc/stat)
[ -s "$first" ] || echo "$booted" >"$first"
lifetime='@SECONDS@'
left=$((lifetime - (booted - $(cat "$first"))))
[ "$left" -gt 0 ] || left=1
# Units cannot start this early in a boot, so waiting for this one would hang.
systemd-run --no-block --unit=fleetfit-lifetime --on-boot="$left" --timer-property=AccuracySec=1s \
  systemctl poweroff --force || shutdown -P "+$((left / 60))"
