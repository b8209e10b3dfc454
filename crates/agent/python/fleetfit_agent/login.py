"""What a connection runs: it starts a job's supervisor, or finds it again. Neither function returns."""

from __future__ import annotations

import _socket
import os
import struct

from . import folders
from .frames import EXIT, GREETING, text_frame

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .plan import Plan


def begin(plan: Plan) -> None:
    from .command import cannot_write
    from .supervisor import Supervisor

    try:
        folders.sweep()
        listener = folders.create(plan.name, plan.is_container)
    except OSError as cause:
        os.write(1, GREETING + text_frame(EXIT, cannot_write(cause)))
        os._exit(0)
    if os.fork():
        listener.close()
        resume(plan.name)
    try:
        os.setsid()
        for fd in range(3):
            os.dup2(os.open(os.devnull, os.O_RDWR), fd)
        Supervisor(plan, listener).serve()
    finally:
        os._exit(0)


def resume(name: str) -> None:
    """Hands this login's streams to the supervisor, and stays until it lets go of them."""
    os.write(1, GREETING)
    released, held = os.pipe()
    try:
        os.chdir(folders.path_of(name))
        rights = (_socket.SOL_SOCKET, _socket.SCM_RIGHTS, struct.pack("3i", 0, 1, held))
        _socket.socket(_socket.AF_UNIX, _socket.SOCK_DGRAM).sendmsg([b"."], [rights], 0, folders.SOCKET)
    except FileNotFoundError:
        os.write(1, text_frame(EXIT, "gone "))
    except ConnectionError:
        os.write(1, text_frame(EXIT, "fault the command's supervisor was killed, and so was it"))
        folders.remove(name)
    os.close(held)
    os.read(released, 1)
    os._exit(0)
