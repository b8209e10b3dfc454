"""The processes that supervise a session's attempts. Each has one attempt at a time.

Making a process takes longer than a short task does, so one whose attempt has ended waits a moment for
another. If its session ends first, it ends as soon as its attempt has.
"""

from __future__ import annotations

import _socket
import marshal
import os
import struct

from . import folders, guard, processes
from .attempt import BOOT, Attempt, write_result
from .loop import DESCRIPTORS

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from .loop import Loop

LENGTH = struct.Struct("I")
MOST_DESCRIPTORS = 8  # that come with one order
# Each of this many supervisors tells of its attempt's end. Any further ones are only looked at now and then.
MOST_WATCHED = 512
IDLE = 2  # seconds


class Supervisors:
    """`on_end` is called with an attempt's name as soon as it has ended."""

    def __init__(self, loop: Loop, on_end: Callable[[str], None]) -> None:
        self.loop, self.on_end = loop, on_end
        self.idle: list[_socket.socket] = []
        self.busy: dict[_socket.socket, str] = {}  # the name of each one's attempt
        self.processes: set[int] = set()

    def hand_over(self, order: dict[str, Any], descriptors: list[int]) -> None:
        """`descriptors` are the attempt's socket, and then its archives."""
        channel, text = self.idle.pop() if self.idle else self.fork(), marshal.dumps(order)
        self.busy[channel] = order["name"]
        rights = (_socket.SOL_SOCKET, _socket.SCM_RIGHTS, struct.pack(f"{len(descriptors)}i", *descriptors))
        channel.sendmsg([LENGTH.pack(len(text))], [rights])
        channel.sendall(text)
        if len(self.busy) > MOST_WATCHED:
            self.let_go(channel)

    def fork(self) -> _socket.socket:
        session, (near, far) = os.getpid(), _socket.socketpair()
        supervisor = os.fork()
        if not supervisor:
            try:
                _serve(far, session)
            finally:
                os._exit(0)
        far.close()
        self.processes.add(supervisor)
        self.loop.readers[near.fileno()] = lambda: self.hear(near)
        return near

    def hear(self, channel: _socket.socket) -> None:
        name = self.busy.pop(channel, "")
        try:
            is_ready = bool(channel.recv(1))
        except OSError:
            is_ready = False
        if is_ready:
            self.idle.append(channel)
            self.loop.after(IDLE, self.let_idle_go)
        else:
            self.let_go(channel)
        self.on_end(name)

    def let_idle_go(self) -> None:
        while self.idle:
            self.let_go(self.idle[0])

    def let_go(self, channel: _socket.socket) -> None:
        self.idle = [it for it in self.idle if it is not channel]
        self.busy.pop(channel, None)
        del self.loop.readers[channel.fileno()]
        channel.close()

    def collect_ended(self) -> None:
        self.processes = {it for it in self.processes if not os.waitpid(it, os.WNOHANG)[0]}


def _attempt_class(order: dict[str, Any]) -> type[Attempt]:
    if not order.get("workspace"):
        return Attempt
    from .workspace import WorkspaceAttempt

    return WorkspaceAttempt


def _serve(channel: _socket.socket, session: int) -> None:
    os.setsid()
    null = os.open(os.devnull, os.O_RDWR)
    for fd in range(3):
        os.dup2(null, fd)
    while True:
        kept = [2, *sorted([channel.fileno(), *guard.pipes]), DESCRIPTORS]
        for low, high in zip(kept, kept[1:]):
            os.closerange(low + 1, high)
        head, rights, _, _ = channel.recvmsg(
            LENGTH.size, _socket.CMSG_SPACE(4 * MOST_DESCRIPTORS), _socket.MSG_CMSG_CLOEXEC
        )
        if not head:
            return
        order = marshal.loads(channel.recv(LENGTH.unpack(head)[0], _socket.MSG_WAITALL))
        listener, *inputs = memoryview(rights[0][2]).cast("i")
        os.chdir(folders.path_of(order["name"]))
        result = _attempt_class(order)(order, inputs, listener).serve()
        # With no session to take the results at once, they must survive a reboot.
        is_synced = os.getppid() != session and "FLEETFIT_LOCAL_VM" not in os.environ
        if is_synced:
            os.sync()
        write_result({**result, "boot": BOOT, "is_synced": is_synced})
        os.close(listener)
        if processes.children(os.getpid()):
            return  # What could not be killed must not count against another attempt.
        channel.send(b".")
