#!/bin/sh
# Powers this VM off when its lifetime is over, whatever has become of the daemon. It runs at every boot.
set -eu
first=/var/lib/fleetfit-first-boot
booted=$(sed -n 's/^btime //p' /proc/stat)
[ -s "$first" ] || echo "$booted" >"$first"
lifetime='@SECONDS@'
left=$((lifetime - (booted - $(cat "$first"))))
[ "$left" -gt 0 ] || left=1
unit=/run/systemd/system/fleetfit-lifetime
printf '[Unit]\nDefaultDependencies=no\n[Service]\nExecStart=systemctl poweroff --force\n' >"$unit.service"
printf '[Unit]\nDefaultDependencies=no\n[Timer]\nOnBootSec=%s\nAccuracySec=1\n' "$left" >"$unit.timer"
# Most units cannot start until this script has ended, so it must wait for none, as systemd-run would.
systemctl daemon-reload
systemctl start --no-block fleetfit-lifetime.timer
