"""Runs a command without systemd, on a VM of the provider `local`.

The supervisor does systemd's part itself. Every process of the command stays its descendant, even one
that detaches itself. It measures their memory, and kills what is left when the command ends.
"""

from __future__ import annotations

import os
import signal

from . import guard, processes
from .unit import SCRIPT, Unit

LOOK_EVERY = 0.1  # seconds between measurements of memory
# A daemon that was started in the background, or with nohup, ignores signals that a command expects.
USUAL_SIGNALS = [getattr(signal, f"SIG{it}") for it in ("HUP", "INT", "QUIT", "PIPE", "TERM", "XFSZ")]


class LocalUnit(Unit):
    shell = 0  # the process id of the script, until it has ended
    shell_ended = -1  # a descriptor that is readable from then on, where Linux and Python have those

    @staticmethod
    def preload() -> None:
        processes.c_library()

    def launch(self) -> None:
        guard.start()
        processes.adopt_orphans()
        self.meter, self.usage = processes.Meter(self.plan.memory), {"peak_memory": 0, "cpu_micros": 0}
        self.shell = _start_shell({**os.environ, guard.MARK: self.plan.name})
        guard.watch(self.shell, self.plan.name)
        self.loop.after(LOOK_EVERY, self.look)
        try:
            self.shell_ended = os.pidfd_open(self.shell)
        except (AttributeError, OSError):
            return
        self.loop.readers[self.shell_ended] = self.look

    def processes(self) -> list[int]:
        return processes.descendants(os.getpid(), but_for=self.loop.helpers)

    def may_own_socket(self, inode: int) -> bool:
        """This machine has other programs, and any of them may have taken the command's port."""
        for process in self.processes():
            try:
                fds = [f"/proc/{process}/fd/{it}" for it in os.listdir(f"/proc/{process}/fd")]
            except PermissionError:
                return True
            except OSError:
                continue
            if f"socket:[{inode}]" in map(_target_of, fds):
                return True
        return False

    def look(self) -> None:
        """Its end is written in systemd's words."""
        status = self.collect()
        if status is not None and os.WIFEXITED(status):
            self.end(f"done exited {os.WEXITSTATUS(status)}")
        elif status is not None:
            self.end(f"done killed {os.WTERMSIG(status)}")
        elif self.shell and self.meter.is_over_limit(self.processes()):
            self.end("oom-kill")
        elif self.shell:
            self.loop.after(LOOK_EVERY, self.look)

    def collect(self) -> int | None:
        """Adds up what the processes that have ended used. Returns the script's status if it is one of them."""
        found = None
        for child in set(processes.children(os.getpid())) - self.loop.helpers:
            ended, status, used = os.wait4(child, os.WNOHANG)
            if ended:
                # The kernel knows the peak of the largest process, which a short command's measurements miss.
                self.usage["peak_memory"] = max(
                    self.usage["peak_memory"], used.ru_maxrss << 10, self.meter.peak
                )
                self.usage["cpu_micros"] += int((used.ru_utime + used.ru_stime) * 1e6)
                found = status if ended == self.shell else found
        return found

    def end(self, words: str) -> None:
        self.discard()
        os.write(self.news_far, f"{words}\n".encode())

    def signal_all(self, number: int) -> None:
        if self.shell:
            processes.signal_each(self.processes(), number)

    def discard(self) -> None:
        processes.kill_all(self.processes)
        guard.rest()
        self.collect()
        self.shell = 0
        if self.loop.readers.pop(self.shell_ended, None):
            os.close(self.shell_ended)
        self.shell_ended = -1


def _target_of(link: str) -> str:
    try:
        return os.readlink(link)
    except OSError:
        return ""


def _start_shell(variables: dict[str, str]) -> int:
    """Where it can, this avoids a copy of the supervisor, which takes longer than a short command does."""
    words = ["/bin/sh", SCRIPT]
    try:
        return os.posix_spawn(words[0], words, variables, setsid=True, setsigdef=USUAL_SIGNALS, setsigmask=[])
    except (AttributeError, NotImplementedError):
        shell = os.fork()
    if not shell:
        try:
            os.setsid()
            for number in USUAL_SIGNALS:
                signal.signal(number, signal.SIG_DFL)
            os.execve(words[0], words, variables)
        finally:
            os._exit(127)
    return shell
