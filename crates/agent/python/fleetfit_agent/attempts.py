"""The attempts on this VM, as a session sees them. Their folders are the only record of what has run.

Making an attempt's folder is what starts it, and only one process can make a folder. So an attempt
starts at most once, however often it is asked for. The working directory is ~/.fleetfit.
"""

from __future__ import annotations

import json
import os
import time

from . import folders, warm
from .attempt import BOOT, FOLDER_REMOVED, RESULT, RESULT_BYTES, STARTED, STREAMS
from .command import SIGKILL, cannot_write
from .supervisors import Supervisors
from .transfers import take_staged

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from .loop import Loop

PREFIX = "fleetfit-task-"


class Attempts:
    """`on_end` is called with an attempt's name as soon as one that was started here has ended."""

    def __init__(self, loop: Loop, on_end: Callable[[str], None]) -> None:
        self.loop, self.supervisors = loop, Supervisors(loop, on_end)
        self.refused: dict[str, str] = {}  # the outcomes of attempts that could not even get a folder

    def names(self) -> list[str]:
        return [it for it in os.listdir(".") if it.startswith(PREFIX)]

    def start(self, order: dict[str, Any], archives: list[str]) -> None:
        name, opened = order["name"], []
        try:
            opened += [os.open(it, os.O_RDONLY) for it in archives]
            listener = folders.create(name, order["has_container"])
            try:
                with open(RESULT, "wb", buffering=0) as file:
                    file.write(b" " * RESULT_BYTES)
                if order.get("workspace") and order["workspace"]["inputs"]:
                    take_staged(order["workspace"]["staged"])
                self.supervisors.hand_over(order, [listener.fileno(), *opened])
            finally:
                listener.close()
        except FileExistsError:
            pass
        except OSError as cause:
            self.refused[name] = cannot_write(cause)
        finally:
            os.chdir(folders.path_of(""))
            for fd in opened:
                os.close(fd)

    def has_ended(self, name: str) -> bool:
        return name not in self.supervisors.busy.values() and not folders.tell(name)

    def status(self, name: str) -> dict[str, Any]:
        """Its `result` is None while it runs. Times are given as ages, since the daemon has another clock."""
        # The sizes are read last, so that those of an attempt that has ended are final.
        result = self.result(name) if self.has_ended(name) else None
        started = (result or {}).get("started") or _read(f"{name}/{STARTED}")
        return {
            "result": result,
            "started_ago": _age(started),
            "ended_ago": _age((result or {}).get("ended")),
            "log_sizes": [_size(f"{name}/{it}") for it in STREAMS],
            "is_ready": warm.is_ready(name),
            "is_handed": warm.is_handed(name),
        }

    def result(self, name: str) -> dict[str, Any]:
        result = _read(f"{name}/{RESULT}")
        if name in self.refused:
            return {"outcome": self.refused[name]}
        if not os.path.exists(f"{name}/{RESULT}"):
            return {"outcome": FOLDER_REMOVED}
        if not isinstance(result, dict):
            return {"outcome": "lost its supervisor was killed, or the VM restarted"}
        if result["boot"] != BOOT and not result["is_synced"]:
            return {"outcome": "lost the VM restarted before its results were safe"}
        return result

    def remove(self, name: str) -> None:
        """Kills it first, if it still runs. Whatever may be slow is left to a helper."""

        def remove() -> str:
            while folders.tell(name, b"stop %d" % SIGKILL):
                time.sleep(0.1)
            folders.remove(name)
            return ""

        self.refused.pop(name, None)
        is_empty = not any(_has_entries(f"{name}/{it}") for it in ("work", "tmp"))
        if is_empty and self.has_ended(name) and not os.path.exists(f"{name}/{folders.CONTAINER}"):
            remove()
        else:
            self.loop.spawn(remove, lambda _: None, {})


def _read(path: str) -> Any:
    try:
        with open(path, "rb", buffering=0) as file:
            return json.loads(file.read(RESULT_BYTES).rstrip())
    except (OSError, ValueError):
        return None


def _age(moment: object) -> float | None:
    return max(0, time.time() - moment) if isinstance(moment, float) else None


def _size(path: str) -> int:
    try:
        return os.stat(path).st_size
    except OSError:
        return 0


def _has_entries(folder: str) -> bool:
    try:
        with os.scandir(folder) as entries:
            return any(entries)
    except OSError:
        return False
