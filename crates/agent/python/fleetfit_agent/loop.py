"""Waits for pipes, timers and helper processes, so that nothing slow holds up the supervisor."""

from __future__ import annotations

import os
import select
import time

from .frames import CHUNK

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    Action = Callable[[], None]

SIGKILL = 9
DESCRIPTORS = 1024  # `select` takes no higher one


class Loop:
    def __init__(self) -> None:
        self.readers: dict[int, Action] = {}
        self.timers: dict[Action, float] = {}
        self.helpers: set[int] = set()

    def after(self, seconds: float, action: Action) -> None:
        """An action that is waiting already is put off, and still runs only once."""
        self.timers[action] = time.monotonic() + seconds

    def step(self, first: dict[int, Action], last: dict[int, Action], writers: dict[int, Action]) -> None:
        """Waits once. `first` and `last` are readers that come before and after the loop's own."""
        readers = {**first, **self.readers, **last}
        wait = max(0, min(self.timers.values()) - time.monotonic()) if self.timers else None
        readable, writable, _ = select.select(readers, writers, [], wait)
        # Only one reader runs, since each can close what another would read.
        if readable:
            next(action for fd, action in readers.items() if fd in readable)()
        for fd in writable:
            writers[fd]()
        for action in [it for it, due in self.timers.items() if due <= time.monotonic()]:
            del self.timers[action]
            action()

    def spawn(self, work: Callable[[], str], then: Callable[[str], None], streams: dict[int, int]) -> int:
        """Does the work in a helper process, whose standard streams are `streams`, and returns its id.

        `then` gets the text that the work returned, or else why it failed.
        """
        said, saying = os.pipe()
        helper = os.fork()
        if not helper:
            _help(work, {**streams, 2: saying})
        self.helpers.add(helper)
        for pipe in (saying, *streams.values()):
            os.close(pipe)
        text = bytearray()

        def read() -> None:
            data = os.read(said, CHUNK)
            text.extend(data)
            if not data:
                del self.readers[said]
                os.close(said)
                self.helpers.remove(helper)
                words = text[-4000:].decode(errors="replace").strip() or "it was killed"
                then(words if os.waitpid(helper, 0)[1] else "")

        self.readers[said] = read
        return helper

    def kill_helpers(self) -> None:
        while self.helpers:
            helper = self.helpers.pop()
            os.kill(helper, SIGKILL)
            os.waitpid(helper, 0)


def _help(work: Callable[[], str], streams: dict[int, int]) -> None:
    """Ends the process, with the code 0 if it has nothing to say."""
    try:
        for fd, pipe in streams.items():
            os.dup2(pipe, fd)
        os.closerange(3, DESCRIPTORS)
        words = work()
        os.write(2, words.encode(errors="replace"))
        os._exit(bool(words))
    except Exception as cause:  # noqa: BLE001 - it is reported
        os.write(2, str(cause).encode(errors="replace"))
    finally:
        os._exit(1)
