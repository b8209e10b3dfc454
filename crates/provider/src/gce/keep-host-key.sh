#!/bin/sh
# At a VM's first boot, Google's guest agent would replace the host key that fleetfit has given it. The agent
# reads both of these files, and its releases differ in which of them wins.
for file in /etc/default/instance_configs.cfg /etc/default/instance_configs.cfg.template; do
  grep -qs '^# fleetfit' "$file" ||
    printf '\n# fleetfit gives this VM its host key.\n[InstanceSetup]\nset_host_keys = false\n' >>"$file"
done
