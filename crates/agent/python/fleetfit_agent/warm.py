"""A warm attempt starts before it is needed. It becomes ready, and is later handed a payload.

Both are noted as empty files in the attempt's folder, so that any later session can tell.
"""

from __future__ import annotations

import os

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

READY, HANDED = "ready", "handed"
# The command finds the paths of these two in its variables. `script.rs` has the same names.
READY_FILE, PAYLOAD_FILE = "tmp/fleetfit-ready", "tmp/fleetfit-payload"
LISTENING = b"0A"  # a TCP socket's state, in /proc/net/tcp


class Readiness:
    """Make it before the command starts, so that another program's socket is not taken for the command's."""

    def __init__(self, order: dict[str, Any]) -> None:
        self.waits_for_file: bool = order["waits_for_file"]
        self.ports = [(protocol, int(number)) for protocol, number in order["ports"]]
        self.earlier = {inode for port in self.ports for inode in _sockets(*port)}

    def check(self, owns: Callable[[int], bool]) -> bool:
        """Notes it, and returns True, once the command is ready. `owns` says if a socket may be the command's."""
        if self.waits_for_file:
            is_ready = os.path.lexists(READY_FILE)
        else:
            is_ready = all(any(map(owns, _sockets(*port) - self.earlier)) for port in self.ports)
        try:
            if is_ready:
                _touch(READY)
        except OSError:
            return False
        return is_ready


def hand_over(name: str, payload: bytes) -> None:
    """The payload's file appears whole, and only once, so the command may remove it after reading it."""
    if os.path.exists(f"{name}/{HANDED}"):
        return
    with open(f"{name}/payload", "wb") as file:
        file.write(payload)
        os.fchmod(file.fileno(), 0o644)  # a container may run as another user
    os.makedirs(f"{name}/tmp", exist_ok=True)
    os.replace(f"{name}/payload", f"{name}/{PAYLOAD_FILE}")
    _touch(f"{name}/{HANDED}")


def is_ready(name: str) -> bool:
    return os.path.exists(f"{name}/{READY}")


def is_handed(name: str) -> bool:
    return os.path.exists(f"{name}/{HANDED}")


def _touch(path: str) -> None:
    os.close(os.open(path, os.O_WRONLY | os.O_CREAT, 0o600))


def _sockets(protocol: str, port: int) -> set[int]:
    """The inodes of the sockets that wait for others on this port, over IPv4 or IPv6."""
    found, suffix = set(), b":%04X" % port
    for table in (protocol, protocol + "6"):
        try:
            with open(f"/proc/net/{table}", "rb") as file:
                rows = [line.split() for line in file if suffix in line]
        except OSError:
            continue
        found |= {
            int(row[9])
            for row in rows
            if row[1].endswith(suffix) and (protocol == "udp" or row[3] == LISTENING)
        }
    return found
