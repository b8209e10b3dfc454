"""A shell that kills a local command if its supervisor dies, and so can no longer do that.

Each supervisor has one for all of its commands, since starting one for each would slow short tasks by a quarter.
"""

from __future__ import annotations

import os

# Each process of a command inherits this variable, whose value is the job's name.
MARK = "FLEETFIT_LOCAL_JOB"
# It reads lines until the supervisor is gone. The last is empty, or has a command's process id and its job's name.
SCRIPT = f"""cd /; exec 3<&0; (
    while read -r line <&3; do last=$line; done
    set -- $last; [ $# = 2 ] || exit
    kill -KILL "-$1" "$1"
    for _ in 1 2 3 4 5; do
        marked=$(grep -lsxzF "{MARK}=$2" /proc/[0-9]*/environ | cut -d/ -f3)
        [ "$marked" ] || exit
        kill -KILL $marked
    done
) &"""

pipes: list[int] = []  # the one to this process's guard, once that has started


def start() -> None:
    """Call it before this process adopts orphans, so that the guard is none of its descendants."""
    if pipes:
        return
    far, near = os.pipe()
    shell = os.fork()
    if not shell:
        try:
            os.dup2(far, 0)
            os.execv("/bin/sh", ["/bin/sh", "-c", SCRIPT])
        finally:
            os._exit(127)
    os.close(far)
    os.waitpid(shell, 0)
    pipes.append(near)


def watch(process: int, name: str) -> None:
    _tell(f"{process} {name}")


def rest() -> None:
    """The command has ended, and its process id may soon be another's."""
    _tell("")


def _tell(line: str) -> None:
    try:
        for pipe in pipes:
            os.write(pipe, f"{line}\n".encode())
    except OSError:
        pass  # The guard was killed. Stopping the VM still ends whatever runs there.
