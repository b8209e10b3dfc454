"""What the caller and the agent say to each other. `frame.rs` describes each kind of frame."""

from __future__ import annotations

import struct

GREETING = b"fleetfit-agent\n"
HEADER = struct.Struct(">BBQI")  # kind, stream, number, and the length of the data
DATA, END, ACK, CLOSE, BEAT, STOP, EXIT, DONE, NOTE, DRAIN, ENDED = range(11)
UPLOAD, STDIN, STDOUT, STDERR, DOWNLOAD = range(5)
# The flags in the number of an EXIT.
FILES_MISSING, DISK_FULL, TOLD_OF_DRAIN = 1, 2, 4
CHUNK, WINDOW = 64 << 10, 4 << 20


def frame(kind: int, stream: int = 0, number: int = 0, data: bytes = b"") -> bytes:
    return HEADER.pack(kind, stream, number, len(data)) + data


def text_frame(kind: int, text: str, number: int = 0) -> bytes:
    return frame(kind, 0, number, text.encode(errors="replace")[:CHUNK])


def take_frames(inbox: bytearray) -> list[tuple[int, int, int, bytes]]:
    """Removes the whole frames from the start of `inbox`, and returns them."""
    frames = []
    while len(inbox) >= HEADER.size:
        kind, stream, number, length = HEADER.unpack_from(inbox)
        if len(inbox) < HEADER.size + length:
            break
        frames.append((kind, stream, number, bytes(inbox[HEADER.size : HEADER.size + length])))
        del inbox[: HEADER.size + length]
    return frames
