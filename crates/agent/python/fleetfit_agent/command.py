"""The life of one command, from the arrival of its files to the report of its end."""

from __future__ import annotations

import os

from . import disk, folders
from .flows import Inflow, Outflow
from .frames import (
    DISK_FULL,
    DOWNLOAD,
    ENDED,
    EXIT,
    FILES_MISSING,
    NOTE,
    STDERR,
    STDOUT,
    TOLD_OF_DRAIN,
    frame,
    text_frame,
)

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from .loop import Loop
    from .plan import Plan
    from .unit import Unit

SIGKILL, SIGTERM = 9, 15
FULL = "full "  # the outcome of a command that the disk has no room for
KILL_AFTER = 10  # seconds from a signal to stop


class State:
    """A command goes through these in order. It can skip to REPORTED from any before RUNNING."""

    WAITING = "waiting"  # for the caller's first word; a login that nobody hears starts nothing
    UNPACKING = "unpacking"  # the files to copy are arriving
    STARTING = "starting"  # its unit has been asked for
    RUNNING = "running"
    PACKING = "packing"  # it has ended, and the files to fetch are leaving
    REPORTED = "reported"


class Command:
    """`tell` takes the frames that every later login must hear too."""

    def __init__(self, plan: Plan, loop: Loop, tell: Callable[[bytes], None]) -> None:
        self.plan, self.loop, self.tell = plan, loop, tell
        self.state = State.WAITING
        self.upload, self.stdin = Inflow(), Inflow()
        self.stdout, self.stderr, self.download = map(Outflow, (STDOUT, STDERR, DOWNLOAD))
        self.unit = self.make_unit()
        self.when_running: list[Callable[[], None]] = []  # signals that came while it was starting
        self.outcome = ""  # how it ended, as in "exited 0"; the first cause stands
        self.flags = 0  # for the frame EXIT

    def make_unit(self) -> Unit:
        return unit_class()(self.plan, self.loop, self.started, self.ended)

    def has_ended(self) -> bool:
        return self.state in (State.PACKING, State.REPORTED)

    def receive(self) -> None:
        if self.state != State.WAITING:
            return
        self.state = State.UNPACKING
        if self.plan.upload_size:
            self.loop.spawn(lambda: unpack(self.plan.upload_size), self.start, {0: self.upload.far})
        else:
            self.start("")

    def start(self, failure: str) -> None:
        if self.state != State.UNPACKING:
            return
        if failure:
            self.never_started(cannot_unpack(failure))
            return
        self.state = State.STARTING
        for note in self.unit.warnings():
            self.tell(text_frame(NOTE, note))
        try:
            self.unit.start(self.stdin.far, self.stdout.far, self.stderr.far)
        except OSError as cause:
            self.never_started(cannot_write(cause))

    def started(self) -> None:
        if self.state != State.STARTING:
            return
        self.state = State.RUNNING
        for flow in (self.stdin, self.stdout, self.stderr):
            os.close(flow.far)
        if self.plan.timeout is not None:
            self.loop.after(self.plan.timeout, self.time_out)
        for action in self.when_running:
            action()

    def stop(self, signal: int) -> None:
        """Signals all of its processes, and kills them soon after."""
        if self.state in (State.WAITING, State.UNPACKING):
            self.never_started(f"killed {signal}")
        elif self.state == State.STARTING:
            self.when_running.append(lambda: self.stop(signal))
        elif self.state == State.RUNNING:
            self.unit.signal_all(signal)
            if self.kill not in self.loop.timers:
                self.loop.after(KILL_AFTER, self.kill)

    def kill(self) -> None:
        self.stop(SIGKILL)

    def time_out(self) -> None:
        if self.state == State.RUNNING:
            self.outcome = "timeout "
            self.stop(SIGTERM)

    def drain(self, signal: int) -> None:
        """Signals its main process, once. A command that has yet to start is better run elsewhere."""
        if self.state in (State.WAITING, State.UNPACKING):
            self.never_started("drained ")
        elif self.state == State.STARTING:
            self.when_running.append(lambda: self.drain(signal))
        elif self.state == State.RUNNING and not self.flags & TOLD_OF_DRAIN:
            self.flags |= TOLD_OF_DRAIN
            self.unit.signal_main(signal)

    def never_started(self, outcome: str) -> None:
        self.state, self.outcome = State.PACKING, outcome
        self.download.close()
        self.report("")

    def ended(self, outcome: str) -> None:
        if self.state == State.STARTING:
            self.never_started(outcome)
        elif self.state == State.RUNNING:
            self.state, self.outcome = State.PACKING, self.outcome or outcome
            self.tell(frame(ENDED))
            if outcome.startswith("exited ") and outcome != "exited 0" and disk.is_full():
                self.loop.spawn(lambda: "ours" * disk.is_mostly_ours(), self.blame_disk, {})
            else:
                self.pack()

    def blame_disk(self, is_ours: str) -> None:
        if is_ours:
            self.tell(text_frame(NOTE, "the command's own files have filled the VM's disk"))
        else:
            self.flags |= DISK_FULL
        self.pack()

    def pack(self) -> None:
        if self.plan.fetch:
            self.loop.spawn(lambda: _pack(self.plan), self.report, {1: self.download.far})
        else:
            self.download.close()
            self.report("")

    def report(self, problems: str) -> None:
        self.state = State.REPORTED
        if problems:
            self.flags |= FILES_MISSING
            self.tell(text_frame(NOTE, problems))
        self.tell(text_frame(EXIT, self.outcome, self.flags))

    def discard(self) -> None:
        """Ends it, whatever its state, and removes its files."""
        self.unit.abandon()
        if self.state in (State.STARTING, State.RUNNING):
            self.unit.discard()
        self.loop.kill_helpers()
        if self.plan.is_container and self.outcome.startswith("exited "):
            os.unlink(folders.CONTAINER)  # podman has removed it already
        folders.remove(self.plan.name)


def unit_class() -> type[Unit]:
    if "FLEETFIT_LOCAL_VM" in os.environ:
        from .local import LocalUnit

        return LocalUnit
    from .systemd import SystemdUnit

    return SystemdUnit


def cannot_write(cause: OSError) -> str:
    """The outcome of a command whose folder or script cannot be written."""
    if disk.is_out_of_room(cause):
        return FULL
    return f"fault it cannot write to its disk: {cause.strerror}"


def cannot_unpack(failure: str) -> str:
    """The outcome of a command for which `unpack` failed."""
    return FULL if failure == "full" else f"error the VM cannot take the files to copy: {failure}"


def unpack(size: int) -> str:
    """Takes the files to copy from standard input. Returns why the disk cannot hold them, if it cannot."""
    from . import archives

    try:
        archives.unpack()
    except OSError as cause:
        if not disk.is_out_of_room(cause):
            raise
        # No other VM of this size could take more than its whole disk.
        return "full" if size < disk.size() else "they are larger than its disk"
    return ""


def _pack(plan: Plan) -> str:
    from . import archives

    return archives.pack(plan.fetch, plan.is_container)
