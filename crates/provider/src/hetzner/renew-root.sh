#!/bin/sh
# A server that has no SSH key gets a root password that must be changed at the first login. Until then root's
# logins, sudo and su all fail, and nobody is there to change it.
if [ "$(getent shadow root | cut -d: -f3)" = 0 ]; then chage --lastday "$(date +%F)" root; fi
