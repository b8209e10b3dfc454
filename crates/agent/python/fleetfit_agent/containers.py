"""Keeps podman working for later jobs, however a job with a container ends.

A user's first podman leaves a "pause" process, which holds the user namespace of all that user's containers.
If it is in a job's unit, it is killed with that job. If a container was killed too, as for lack of memory,
podman then refuses every command until `podman system migrate` is run.
"""

from __future__ import annotations

import os

# A line for /bin/sh that starts the pause process if there is none. Run it outside any job's unit.
# The migration stops every container, so it is run only when podman has found none running, and asks for it.
REVIVE = """{
    [ "$(id -u)" = 0 ] || { read -r pause <"$XDG_RUNTIME_DIR/libpod/tmp/pause.pid"; kill -0 "$pause"; } ||
        case $(podman unshare true 2>&1) in *"system migrate"*) podman system migrate; esac
} >/dev/null 2>&1 </dev/null"""


def remove(name: str) -> None:
    os.system(f"{REVIVE}; podman rm --force --time=0 {name} >/dev/null 2>&1")
