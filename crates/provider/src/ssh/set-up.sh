#!/bin/sh
# Lets the fleet's certificates for this VM log in.
set -eu
user='@USER@'
getent passwd "$user" >/dev/null || useradd --create-home --shell /bin/bash --password '*' "$user"

# A packed VM gets many logins at once.
mkdir -p /etc/ssh/sshd_config.d
echo 'MaxStartups 256' >/etc/ssh/sshd_config.d/10-fleetfit.conf
systemctl try-reload-or-restart ssh.service 2>/dev/null || systemctl try-reload-or-restart sshd.service || true

# After an automatic upgrade, Ubuntu's needrestart would restart the units that run jobs.
mkdir -p /etc/needrestart/conf.d
echo "\$nrconf{restart} = 'l';" >/etc/needrestart/conf.d/zz-fleetfit.conf

# Jobs are units of the user's own systemd, which must outlive logins and be able to set limits.
if [ "$user" != root ]; then
  mkdir -p /etc/systemd/system/user@.service.d
  printf '[Service]\nDelegate=cpu memory pids\n' >/etc/systemd/system/user@.service.d/fleetfit.conf
  systemctl daemon-reload
  loginctl enable-linger "$user"
  systemctl start "user@$(id -u "$user").service"
fi

keys=$(getent passwd "$user" | cut -d: -f6)/.ssh
install -d -m 700 -o "$user" "$keys"
printf '\n%s\n' '@TRUSTED@' >>"$keys/authorized_keys"
chown "$user" "$keys/authorized_keys"
if command -v restorecon >/dev/null; then restorecon -R "$keys"; fi
