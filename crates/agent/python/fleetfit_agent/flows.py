"""Streams between the caller and a pipe. Each is numbered by the byte, and so can outlive a login."""

from __future__ import annotations

import os

from .frames import CHUNK, DATA, END, WINDOW, frame


class Pipe:
    fd: int  # the supervisor's end, or -1 once that is closed
    far: int  # the end for the command, or for a helper

    def close(self) -> None:
        if self.fd >= 0:
            os.close(self.fd)
        self.fd = -1


class Inflow(Pipe):
    """From the caller to a pipe."""

    def __init__(self) -> None:
        self.far, self.fd = os.pipe()
        os.set_blocking(self.fd, False)
        self.buffer, self.written, self.has_ended = bytearray(), 0, False

    def take(self, offset: int, data: bytes) -> None:
        """Drops whatever a new login sends a second time."""
        self.buffer += data[self.written + len(self.buffer) - offset :]

    def has_more(self) -> bool:
        return self.fd >= 0 and bool(self.buffer)

    def write(self) -> None:
        """Passes on as much as the pipe takes, and closes it after the stream's last byte."""
        try:
            count = os.write(self.fd, self.buffer) if self.has_more() else 0
        except BlockingIOError:
            return
        except BrokenPipeError:
            self.close()
            return
        del self.buffer[:count]
        self.written += count
        if self.has_ended and not self.buffer:
            self.close()


class Outflow(Pipe):
    """From a pipe to the caller. It keeps what has not been acknowledged."""

    def __init__(self, stream: int) -> None:
        self.stream, (self.fd, self.far) = stream, os.pipe()
        os.set_blocking(self.fd, False)
        self.buffer, self.acked = bytearray(), 0
        self.sent = 0  # on this login; one past the end, once the end has been sent too

    def has_room(self) -> bool:
        return self.fd >= 0 and len(self.buffer) < WINDOW

    def read(self) -> None:
        """For a pipe that is readable, or whose writers have all been killed."""
        try:
            data = os.read(self.fd, CHUNK)
        except BlockingIOError:
            data = b""
        self.buffer += data
        if not data:
            self.close()

    def ack(self, until: int) -> None:
        del self.buffer[: max(0, until - self.acked)]
        self.acked, self.sent = max(self.acked, until), max(self.sent, until)

    def rewind(self) -> None:
        """A new login gets again whatever the last one did not acknowledge."""
        self.sent = self.acked

    def next_frame(self) -> bytes:
        """Empty if there is nothing to send just now."""
        offset, at = self.sent, self.sent - self.acked
        data = bytes(self.buffer[at : at + CHUNK])
        is_end = self.fd < 0 and at == len(self.buffer)
        self.sent += len(data) + is_end
        return frame(DATA if data else END, self.stream, offset, data) if data or is_end else b""
