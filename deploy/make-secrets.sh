#!/usr/bin/env bash
# Makes a private authority, a server and a client certificate, and a token for each role.
# The server's certificate is for localhost, 127.0.0.1 and each NAME. Both last a year.
set -euo pipefail
[[ $# -ge 1 && $1 != -* ]] || { echo "usage: $0 NEW_DIR [NAME_OR_IP...]" >&2; exit 2; }
umask 077
mkdir "$1" # Fails if it exists, so that no key in use is replaced.
cd "$1"
shift
echo '*' >.gitignore

names=DNS:localhost,IP:127.0.0.1
for name; do
  if [[ $name =~ ^[0-9.]+$|: ]]; then names+=",IP:$name"; else names+=",DNS:$name"; fi
done

certificate() {
  local name=$1 said
  shift
  said=$(openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc \
    -subj "/CN=fleetfit $name" -keyout "$name.key" -out "$name.crt" "$@" 2>&1) ||
    { echo "$said" >&2; exit 1; }
}
leaf=(-days 365 -CA ca.crt -CAkey ca.key -addext 'basicConstraints=critical,CA:FALSE')
certificate ca -days 3650 -addext keyUsage=critical,keyCertSign
# A standby shows the server's certificate to the leader, as a client.
certificate server "${leaf[@]}" -addext "subjectAltName=$names" -addext 'extendedKeyUsage=serverAuth,clientAuth'
certificate client "${leaf[@]}" -addext extendedKeyUsage=clientAuth

for role in read place admin; do openssl rand -hex 32 >"$role.token"; done
