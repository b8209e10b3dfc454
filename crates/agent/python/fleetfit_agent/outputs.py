"""Packs an attempt's outputs as the daemon reads them, so that they take no second room on the disk."""

from __future__ import annotations

import os

from .frames import CHUNK

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from .loop import Loop

    # Gets some bytes and, if they are the last, what could not be packed.
    Taker = Callable[[bytes, str | None], None]


class Outputs:
    """The same files always give the same archive, so a new one can leave out the first `skip` bytes."""

    def __init__(self, loop: Loop, name: str, paths: list[str], is_container: bool, skip: int) -> None:
        from . import archives

        def pack() -> str:
            os.chdir(name)
            return archives.pack(tuple(it.encode() for it in paths), is_container)

        self.loop, self.skip, self.buffer = loop, skip, bytearray()
        self.problems: str | None = None  # None until the packer has ended
        self.wanted: tuple[int, Taker] | None = None
        self.pipe, far = os.pipe()
        loop.spawn(pack, self.packed, {1: far})

    def take(self, size: int, taker: Taker) -> None:
        self.wanted = size, taker
        self.hand_over()

    def read(self) -> None:
        data = os.read(self.pipe, CHUNK)
        self.buffer += data[self.skip :]
        self.skip = max(0, self.skip - len(data))
        if not data:
            self.close()
        self.hand_over()

    def packed(self, problems: str) -> None:
        self.problems = problems
        self.hand_over()

    def hand_over(self) -> None:
        if not self.wanted:
            return
        size, taker = self.wanted
        is_whole = self.pipe < 0 and self.problems is not None
        if len(self.buffer) > size or is_whole:
            self.loop.readers.pop(self.pipe, None)
            data, self.buffer, self.wanted = bytes(self.buffer[:size]), self.buffer[size:], None
            taker(data, None if self.buffer or not is_whole else self.problems)
        elif self.pipe >= 0:
            self.loop.readers[self.pipe] = self.read

    def close(self) -> None:
        if self.pipe >= 0:
            self.loop.readers.pop(self.pipe, None)
            os.close(self.pipe)
        self.pipe = -1
