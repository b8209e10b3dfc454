"""Copies one of an attempt's output streams from a pipe to a file, up to a limit."""

from __future__ import annotations

import os

from .frames import CHUNK

# A pipe holds no more than this many chunks, even one that a command has made as large as it may.
CHUNKS_IN_A_PIPE = 16


class Log:
    def __init__(self, name: str, limit: int) -> None:
        self.name, self.room = name, limit
        self.near, self.far = os.pipe()
        os.set_blocking(self.near, False)
        self.file = -1  # it is made at the first byte
        self.is_cut = False  # the rest is dropped, since the limit was reached or the disk was full

    def copy(self) -> None:
        """Takes what is in the pipe just now."""
        for _ in range(CHUNKS_IN_A_PIPE):
            try:
                data = os.read(self.near, CHUNK)
            except BlockingIOError:
                return
            if not self.is_cut:
                self.is_cut = self.write(data[: self.room]) < len(data)

    def write(self, data: bytes) -> int:
        try:
            if self.file < 0:
                self.file = os.open(self.name, os.O_WRONLY | os.O_CREAT, 0o600)
            count = os.write(self.file, data)
        except OSError:
            return 0
        self.room -= count
        return count
