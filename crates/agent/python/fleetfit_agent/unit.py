"""A command with all of its processes, held to the job's limits. `systemd.py` and `local.py` each run one."""

from __future__ import annotations

import os

from . import folders
from .frames import CHUNK

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from .loop import Loop
    from .plan import Plan

SCRIPT = "command"
SIGKILL = 9


class Unit:
    """`on_start` is called as the command begins, and `on_end` with how it ended, as in "exited 3"."""

    def __init__(
        self, plan: Plan, loop: Loop, on_start: Callable[[], None], on_end: Callable[[str], None]
    ) -> None:
        self.plan, self.loop, self.on_start, self.on_end = plan, loop, on_start, on_end
        self.news, self.news_far = os.pipe()  # lines that say that it has started, what it used, and its end
        self.main_process = 0
        self.usage: dict[str, int] = {}  # its `peak_memory` in bytes and `cpu_micros`, if they are known

    @staticmethod
    def preload() -> None:
        """Imports whatever it would otherwise import when it is first needed."""

    def start(self, stdin: int, stdout: int, stderr: int) -> None:
        """The command opens the supervisor's pipes through /proc, since systemd passes on no others."""
        own, tmpdir = f"/proc/{os.getpid()}/fd", folders.tmpdir(self.plan.name).replace("'", "'\\''")
        prologue = f"""exec <{own}/{stdin} >{own}/{stdout} 2>{own}/{stderr}
            {self.guard()}
            {f"exec 3<{own}/{self.serve_secrets()}" if self.plan.secrets else ""}
            echo started $$ >{own}/{self.news_far}
            export HOME="${{HOME:-/root}}" TMPDIR='{tmpdir}'
            cd work || exit 125
        """
        with open(SCRIPT, "wb") as file:
            file.write(os.fsencode(prologue) + self.plan.script)
        self.loop.readers[self.news] = self.read_news
        self.launch()

    def guard(self) -> str:
        """A line for the script that has the command killed if the supervisor dies, unless that is seen to otherwise."""
        return ""

    def abandon(self) -> None:
        """Has whatever guards the command act as if the supervisor had died."""

    def serve_secrets(self) -> int:
        """Returns a pipe from which they can be read once. A helper fills it, since they may not fit."""

        def write() -> str:
            with open(1, "wb") as pipe:
                pipe.write(self.plan.secrets)
            return ""

        far, near = os.pipe()
        self.loop.spawn(write, lambda _: None, {1: near})
        return far

    def launch(self) -> None:
        """Has /bin/sh run the script. Its end must be written to `news_far`, as `describe` reads it."""
        raise NotImplementedError

    def signal_all(self, number: int) -> None:
        raise NotImplementedError

    def discard(self) -> None:
        """Kills whatever still runs, and waits for that."""
        raise NotImplementedError

    def warnings(self) -> list[str]:
        """What its user should know before it starts."""
        return []

    def may_own_socket(self, inode: int) -> bool:
        """On a VM of fleetfit's own, no other job is given the same port, so this need not look."""
        return True

    def signal_main(self, number: int) -> None:
        try:
            os.kill(self.main_process, number)
        except OSError:
            pass

    def read_news(self) -> None:
        for line in os.read(self.news, CHUNK).decode().splitlines():
            words = line.split()
            if words[:1] == ["started"]:
                self.main_process = int(words[1])
                self.on_start()
            elif words[:1] == ["used"]:
                if words[-1].isdigit():
                    self.usage[words[1]] = int(words[-1])
            else:
                self.on_end(describe(*words))


def describe(result: str = "", how: str = "", status: str = "") -> str:
    """Takes systemd's words for a unit's end: SERVICE_RESULT, EXIT_CODE and EXIT_STATUS."""
    if result == "oom-kill":
        return "oom "
    if how == "exited":
        return f"exited {status}"
    if how in ("killed", "dumped"):
        import signal

        name, _, offset = status.partition("+")  # as in RTMIN+1
        number = int(name) if name.isdigit() else int(getattr(signal, "SIG" + name, SIGKILL))
        return f"killed {number + int(offset or 0)}"
    return f"fault the command's unit ended with the result {result}"
