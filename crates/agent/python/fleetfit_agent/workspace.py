"""Supervises an attempt whose steps are containers that share files at absolute paths. `workspace.rs` has the idea."""

from __future__ import annotations

import contextlib
import os
import time

from . import containers, images, listing, mounts, tree
from .attempt import STREAMS, Attempt

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

# Of a stream that goes to a file, this many of the last bytes are put in the log too.
TAIL_BYTES = 64 << 10


class WorkspaceAttempt(Attempt):
    def __init__(self, order: dict[str, Any], inputs: list[int], listener: int) -> None:
        super().__init__(order, inputs, listener)
        self.layout: dict[str, Any] = order["workspace"]
        self.whole = {*self.layout["volumes"], *self.layout["inputs"]}
        self.result["steps"], self.step_began = [], 0.0

    @property
    def wiring(self) -> dict[str, Any]:
        wiring: dict[str, Any] = self.layout["steps"][self.result["step"]]
        return wiring

    def start_step(self) -> None:
        def prepare() -> None:
            if not self.result["step"]:
                self.make_directories()
                # All are pulled first, so that no work is done for a task that lacks one.
                for pull in {it["image"]: it for it in self.order["pulls"]}.values():
                    images.ensure(pull)
            image = self.order["pulls"][self.result["step"]]["image"]
            _with_access(lambda: mounts.prepare(self.layout, self.wiring, image, self.whole))

        self.between_steps(prepare, self.launch_step)

    def make_directories(self) -> None:
        """Tools expect the directory of an output to be there."""
        folders = list(self.layout["volumes"])
        for output in self.layout["outputs"]:
            parent = tree.fixed_part if output["is_pattern"] else os.path.dirname
            is_own = output["is_directory"] and not output["is_pattern"]
            folders.append(output["path"] if is_own else parent(output["path"]))
        for folder in folders:
            tree.make_directory(tree.resolve(folder))

    def started(self) -> None:
        super().started()
        self.step_began = time.time() - self.result["started"]

    def after_step(self, outcome: str) -> None:
        how, _, number = outcome.partition(" ")
        if how not in ("exited", "killed", "oom") or "started" not in self.result:
            super().after_step(outcome)
            return
        self.copy_logs()
        self.copy_tails()
        code = 137 if how == "oom" else int(number) | (128 if how == "killed" else 0)
        times = [round(it, 3) for it in (self.step_began, time.time() - self.result["started"])]
        self.result["steps"].append([code, *times, [self.order["max_log"] - it.room for it in self.logs]])
        if self.wiring["ignores_errors"] and how != "oom" and "stopped" not in self.result:
            outcome = "exited 0"
        unmounted, is_last = mounts.unmounted(), self.is_last_step(outcome)

        def gather() -> None:
            mounts.copy_out(self.order["name"], unmounted)
            if unmounted or how != "exited" or "stopped" in self.result:
                containers.remove(self.order["name"])
            # The step's own outcome stands if this fails. The daemon then misses the list.
            with contextlib.suppress(OSError):
                if is_last:
                    _with_access(lambda: listing.write(self.layout))

        self.whole |= {it["path"] for it in unmounted}
        self.between_steps(gather, lambda: Attempt.after_step(self, outcome))

    def copy_tails(self) -> None:
        for stream, log in zip(STREAMS, self.logs):
            with contextlib.suppress(OSError):
                real = tree.resolve(self.wiring[stream] or "/")
                if os.path.isfile(real):
                    with open(real, "rb") as file:
                        file.seek(max(0, os.path.getsize(real) - TAIL_BYTES))
                        log.write(file.read(min(TAIL_BYTES, log.room)))


def _with_access(work: Callable[[], None]) -> None:
    """A container that runs as another user can leave files that only that user may read."""
    try:
        work()
    except PermissionError:
        images.run(*images.AS_OWNER, "chmod", "-R", "a+rwX", tree.ROOT)
        work()
