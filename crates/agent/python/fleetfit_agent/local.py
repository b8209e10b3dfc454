"""Runs a command without systemd, on a VM of the provider `local`.

A *keeper* process does systemd's part. Every process of the command stays its descendant, even one
that detaches itself. It measures their memory, and kills what is left when the command ends.
"""

from __future__ import annotations

import os
import resource
import signal

from . import processes
from .unit import SCRIPT, Unit

LOOK_EVERY = 0.1  # seconds between measurements of memory


class LocalUnit(Unit):
    keeper = 0

    @staticmethod
    def preload() -> None:
        processes.c_library()

    def launch(self) -> None:
        def keep() -> str:
            end, peak = _keep(self.plan.memory)
            used = resource.getrusage(resource.RUSAGE_CHILDREN)
            # The kernel knows the peak of the largest process, which a short command's measurements miss.
            peak, micros = max(peak, used.ru_maxrss << 10), int((used.ru_utime + used.ru_stime) * 1e6)
            os.write(1, f"used peak_memory {peak}\nused cpu_micros {micros}\n{end}\n".encode())
            return ""

        self.keeper = self.loop.spawn(keep, self.keeper_ended, {1: os.dup(self.news_far)})

    def keeper_ended(self, complaint: str) -> None:
        self.keeper = 0
        if complaint:
            self.on_end(f"fault the process that watched the command failed: {complaint}")

    def signal_all(self, number: int) -> None:
        if self.keeper:
            processes.signal_descendants(self.keeper, number)

    def discard(self) -> None:
        if self.keeper:
            processes.kill_descendants(self.keeper)


def _keep(memory: int | None) -> tuple[str, int]:
    """Runs the script to its end. Returns that end in systemd's words, and the most memory that was seen."""
    supervisor, meter = os.getppid(), processes.Meter(os.getpid(), memory)
    processes.adopt_orphans()
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGCHLD])
    main = os.fork()
    if not main:
        _become_command()
    try:
        while os.getppid() == supervisor:
            signal.sigtimedwait([signal.SIGCHLD], LOOK_EVERY)
            status = _reap(main)
            if status is not None and os.WIFEXITED(status):
                return f"done exited {os.WEXITSTATUS(status)}", meter.peak
            if status is not None:
                return f"done killed {os.WTERMSIG(status)}", meter.peak
            if meter.is_over_limit():
                return "oom-kill", meter.peak
        return "abandoned", meter.peak
    finally:
        processes.kill_descendants(os.getpid())


def _become_command() -> None:
    os.setsid()
    # A daemon that was started in the background, or with nohup, ignores signals that a command expects.
    for number in (
        signal.SIGHUP,
        signal.SIGINT,
        signal.SIGQUIT,
        signal.SIGPIPE,
        signal.SIGTERM,
        signal.SIGXFSZ,
    ):
        signal.signal(number, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_SETMASK, [])
    os.execv("/bin/sh", ["/bin/sh", SCRIPT])


def _reap(main: int) -> int | None:
    """Collects the children that have ended. Returns the status of `main` if it is one of them."""
    while True:
        child, status = os.waitpid(-1, os.WNOHANG)
        if child in (0, main):
            return status if child else None
