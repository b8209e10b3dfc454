"""Supervises one attempt at a task: it unpacks the inputs, runs the steps in order, and writes the result.

Nothing here waits for the daemon. The log and the result are files in the attempt's folder, which is
the working directory, and its socket is closed once they are written.
"""

from __future__ import annotations

import json
import os
import time

from . import disk, folders
from .command import FULL, KILL_AFTER, SIGKILL, SIGTERM, cannot_unpack, cannot_write, unit_class, unpack
from .logs import Log
from .loop import Loop
from .plan import Plan
from .warm import Readiness

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from .unit import Unit

RESULT, STARTED, STREAMS = "result", "started", ("stdout", "stderr")
# The file for the result has this size from the start, so that a full disk cannot lose it.
RESULT_BYTES = 8192
LONGEST_OUTCOME = 300  # characters
# The session reads the start of a shorter attempt from its result.
NOTE_START_AFTER = 0.1  # seconds
CHECK_FOLDER_EVERY = 1  # second
# A warm command is looked at after a tenth of its age, within these bounds in seconds.
CHECK_READINESS_AFTER = 0.02, 0.5
FOLDER_REMOVED = "lost its folder on the VM was removed"

with open("/proc/sys/kernel/random/boot_id") as _file:
    BOOT = _file.read().strip()


class Attempt:
    """`order` is the daemon's request `start`, and `inputs` and `listener` are its archives and its socket, open."""

    def __init__(self, order: dict[str, Any], inputs: list[int], listener: int) -> None:
        self.order, self.inputs, self.listener, self.loop = order, inputs, listener, Loop()
        self.logs = [Log(name, order["max_log"]) for name in STREAMS]
        self.unit: Unit | None = None  # None before the first step, and between steps
        self.when_running: list[Callable[[], None]] | None = []  # None while a step runs
        self.result: dict[str, Any] = {"step": 0}
        self.readiness = Readiness(order["warm"]) if order.get("warm") else None
        self.is_over = False

    def serve(self) -> dict[str, Any]:
        """Returns the result."""
        self.loop.readers[self.listener] = self.obey
        self.loop.after(CHECK_FOLDER_EVERY, self.check_folder)
        self.unpack_next("")
        while not self.is_over:
            self.loop.step({}, {it.near: self.copy_logs for it in self.logs}, {})
        self.copy_logs()
        self.loop.kill_helpers()
        outcome = self.result["outcome"]
        if outcome.startswith("exited ") and outcome != "exited 0" and disk.is_full():
            self.result["disk_full"] = not disk.is_mostly_ours()
        return {**self.result, "log_cut": any(it.is_cut for it in self.logs), "ended": time.time()}

    def check_folder(self) -> None:
        """With its socket gone, nobody could follow or stop the command, so it must not run on."""
        self.loop.after(CHECK_FOLDER_EVERY, self.check_folder)
        if self.unit and not os.path.lexists(folders.SOCKET):
            self.result.setdefault("outcome", FOLDER_REMOVED)
            self.unit.signal_all(SIGKILL)

    def copy_logs(self) -> None:
        for log in self.logs:
            log.copy()

    def unpack_next(self, failure: str) -> None:
        if failure:
            self.end(cannot_unpack(failure))
        elif self.inputs:
            archive, is_checkpoint = self.inputs.pop(0), self.order["inputs"].pop(0)["is_checkpoint"]
            replaced, size = self.order["fetch"] if is_checkpoint else [], os.fstat(archive).st_size
            self.loop.spawn(lambda: _remove(replaced) or unpack(size), self.unpack_next, {0: archive})
        else:
            self.start_step()

    def start_step(self) -> None:
        pull = self.order["pulls"][self.result["step"]]
        if pull:
            from . import images

            self.between_steps(lambda: images.ensure(pull), self.launch_step)
        else:
            self.launch_step()

    def between_steps(self, work: Callable[[], None], then: Callable[[], None]) -> None:
        """Does slow work in a helper, outside the job's limits. If that raises an error, the attempt ends."""

        def attempt() -> str:
            work()
            return ""

        def done(failure: str) -> None:
            if failure:
                self.end(FULL if disk.is_full() else f"refused {failure}")
            elif not self.is_over:
                then()

        self.unit = None
        self.loop.spawn(attempt, done, {})

    def launch_step(self) -> None:
        order, step = self.order, self.result["step"]
        if "outcome" in self.result:
            self.end("")  # Its time ran out between two steps.
            return
        plan = Plan(
            name=order["name"],
            script=order["scripts"][step].encode(),
            cpu_millis=order["cpu_millis"],
            granted_cpu_millis=order["granted_cpu_millis"],
            memory=order["memory"],
            is_container=order["has_container"],
            secrets=order["secrets"].encode(),
            step=step,
        )
        self.when_running = []
        self.unit = unit_class()(plan, self.loop, self.started, lambda it: self.step_ended(step, it))
        try:
            self.unit.start(os.open(os.devnull, os.O_RDONLY), *(it.far for it in self.logs))
        except OSError as cause:
            self.end(cannot_write(cause))

    def started(self) -> None:
        if "started" not in self.result:
            self.result["started"] = time.time()
            self.loop.after(NOTE_START_AFTER, self.note_start)
            self.check_readiness()
            if self.order["timeout"] is not None:
                self.loop.after(self.order["timeout"], self.time_out)
        waiting, self.when_running = self.when_running or [], None
        for action in waiting:
            action()

    def check_readiness(self) -> None:
        if self.readiness and self.unit and not self.readiness.check(self.unit.may_own_socket):
            least, most = CHECK_READINESS_AFTER
            age = time.time() - self.result["started"]
            self.loop.after(min(max(least, age / 10), most), self.check_readiness)

    def note_start(self) -> None:
        Log(STARTED, RESULT_BYTES).write(repr(self.result["started"]).encode())

    def step_ended(self, step: int, outcome: str) -> None:
        if step != self.result["step"] or self.is_over or not self.unit:
            return  # A unit can report twice.
        for key, amount in self.unit.usage.items():
            before = self.result.get(key, 0)
            self.result[key] = max(before, amount) if key == "peak_memory" else before + amount
        self.after_step(outcome)

    def is_last_step(self, outcome: str) -> bool:
        return outcome != "exited 0" or self.result["step"] + 1 == len(self.order["scripts"])

    def after_step(self, outcome: str) -> None:
        if outcome.startswith("error ") and "started" in self.result:
            self.end("lost" + outcome[len("error") :])
        elif self.is_last_step(outcome):
            self.end(outcome)
        elif self.result.keys() & {"outcome", "stopped", "told_of_drain"}:
            self.end("drained ")
        else:
            self.result["step"] += 1
            self.start_step()

    def end(self, outcome: str) -> None:
        """The first cause stands."""
        self.result.setdefault("outcome", outcome[:LONGEST_OUTCOME])
        self.is_over = True

    def obey(self) -> None:
        """Takes a message such as `stop 15` from a session."""
        verb, number = os.read(self.listener, 64).split()
        if self.unit:
            (self.stop if verb == b"stop" else self.drain)(int(number))
        else:
            self.result["stopped"] = True
            self.end("drained ")

    def stop(self, signal: int) -> None:
        """Signals all of its processes, and kills them soon after."""
        if self.when_running is not None:
            self.when_running.append(lambda: self.stop(signal))
        elif self.unit and (signal == SIGKILL or "stopped" not in self.result):
            self.result["stopped"] = True
            self.unit.signal_all(signal)
            self.loop.after(KILL_AFTER, self.kill)

    def kill(self) -> None:
        self.stop(SIGKILL)

    def time_out(self) -> None:
        self.result.setdefault("outcome", "timeout ")
        self.stop(SIGTERM)

    def drain(self, signal: int) -> None:
        """Signals its main process, once."""
        if self.when_running is not None:
            self.when_running.append(lambda: self.drain(signal))
        elif self.unit and "told_of_drain" not in self.result:
            self.result["told_of_drain"] = True
            self.unit.signal_main(signal)


def write_result(result: dict[str, Any]) -> None:
    with open(RESULT, "r+b", buffering=0) as file:
        file.write(json.dumps(result).encode())


def _remove(paths: list[str]) -> str:
    """A checkpoint replaces the paths that it was fetched from, so that a file which it lacks stays gone."""
    import shutil

    for path in (os.path.normpath(f"work/{it}") for it in paths):
        if os.path.isdir(path) and not os.path.islink(path):
            shutil.rmtree(path, ignore_errors=True)
        elif os.path.lexists(path):
            os.unlink(path)
    return ""
