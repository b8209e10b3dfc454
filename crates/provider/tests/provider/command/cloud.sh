#!/bin/sh
# A cloud in which a VM is a file. Usage: cloud.sh DIR VERB
set -eu
read -r request
field() {
  rest=${request#*\""$1"\":\"}
  echo "${rest%%\"*}"
}
scope="$1/$(field fleet_id).$(field pool)"

case $2 in
launch)
  printf '{"vm_id":"%s","provider_id":"p%s","state":"running","address":"p%s.invalid"}\n' \
    "$(field vm_id)" $$ $$ >"$scope.p$$"
  echo "{\"provider_id\":\"p$$\"}"
  ;;
list)
  vms=
  for file in "$scope".*; do
    [ -e "$file" ] || continue
    read -r vm <"$file"
    vms="$vms${vms:+,}$vm"
  done
  echo "{\"vms\":[$vms]}"
  ;;
terminate)
  rm -f "$scope.$(field provider_id)"
  echo '{}'
  ;;
esac
