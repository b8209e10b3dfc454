"""Carries a command's streams to and from its caller, over one login after another."""

from __future__ import annotations

import _socket
import os
import struct

from .command import Command
from .frames import ACK, BEAT, CHUNK, CLOSE, DATA, DONE, DRAIN, END, STDIN, STOP, UPLOAD, frame, take_frames
from .loop import Loop

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .loop import Action
    from .plan import Plan


class Link:
    """The pipes of one login. It ends when they are closed."""

    def __init__(self, source: int, sink: int, held: int) -> None:
        self.source, self.sink, self.held = source, sink, held
        self.inbox, self.outbox = bytearray(), bytearray()
        os.set_blocking(source, False)
        os.set_blocking(sink, False)

    def close(self) -> None:
        for fd in (self.source, self.sink, self.held):
            os.close(fd)


class Supervisor:
    def __init__(self, plan: Plan, listener: _socket.socket) -> None:
        self.plan, self.listener, self.loop = plan, listener, Loop()
        self.command = command = Command(plan, self.loop, self.tell)
        self.inflows = {UPLOAD: command.upload, STDIN: command.stdin}
        self.outflows = {it.stream: it for it in (command.stdout, command.stderr, command.download)}
        self.link: Link | None = None
        self.told = b""  # the frames that each new login is sent again
        self.is_needed = True

    def serve(self) -> None:
        """Returns once the caller has everything, or has been silent for too long."""
        self.loop.readers[self.listener.fileno()] = self.attach
        self.loop.after(self.plan.grace, self.give_up)
        self.beat()
        try:
            while self.is_needed:
                self.step()
        finally:
            self.command.discard()

    def step(self) -> None:
        link = self.link
        for outflow in self.outflows.values():
            # A process that escaped the unit may hold the pipe open, so its end is not waited for.
            while self.command.has_ended() and outflow is not self.command.download and outflow.has_room():
                outflow.read()
            while link and len(link.outbox) < 4 * CHUNK:
                data = outflow.next_frame()
                if not data:
                    break
                link.outbox += data
        writers = {it.fd: self.feeder(stream) for stream, it in self.inflows.items() if it.has_more()}
        if link and link.outbox:
            writers[link.sink] = self.speak
        outputs: dict[int, Action] = {it.fd: it.read for it in self.outflows.values() if it.has_room()}
        self.loop.step({link.source: self.hear} if link else {}, outputs, writers)

    def attach(self) -> None:
        _, rights, _, _ = self.listener.recvmsg(1, _socket.CMSG_SPACE(12), _socket.MSG_CMSG_CLOEXEC)
        self.detach()
        self.link = Link(*struct.unpack("3i", rights[0][2]))
        for stream, inflow in self.inflows.items():
            self.say(frame(ACK, stream, inflow.written))
        for outflow in self.outflows.values():
            outflow.rewind()
        self.say(self.told)

    def detach(self) -> None:
        if self.link:
            self.link.close()
        self.link = None

    def hear(self) -> None:
        assert self.link
        try:
            data = os.read(self.link.source, 4 * CHUNK)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        if not data:
            self.detach()
            return
        self.loop.after(self.plan.grace, self.give_up)
        self.link.inbox += data
        for heard in take_frames(self.link.inbox):
            self.obey(*heard)

    def obey(self, kind: int, stream: int, number: int, data: bytes) -> None:
        if kind == DATA:
            self.inflows[stream].take(number, data)
        elif kind == END:
            self.inflows[stream].has_ended = True
            self.feeder(stream)()
        elif kind == ACK:
            self.outflows[stream].ack(number)
        elif kind == CLOSE:
            self.outflows[stream].close()
        elif kind == STOP:
            self.command.stop(number)
        elif kind == DRAIN:
            self.command.drain(number)
        elif kind == DONE:
            self.is_needed = False
        if kind in (DATA, END) and stream == UPLOAD:
            self.command.receive()

    def feeder(self, stream: int) -> Action:
        def feed() -> None:
            self.inflows[stream].write()
            self.say(frame(ACK, stream, self.inflows[stream].written))

        return feed

    def speak(self) -> None:
        try:
            if self.link:
                del self.link.outbox[: os.write(self.link.sink, self.link.outbox)]
        except BlockingIOError:
            pass
        except OSError:
            self.detach()

    def say(self, frames: bytes) -> None:
        if self.link:
            self.link.outbox += frames

    def tell(self, frames: bytes) -> None:
        self.told += frames
        self.say(frames)

    def beat(self) -> None:
        self.loop.after(min(1, self.plan.grace / 6), self.beat)
        if self.link and not self.link.outbox:
            self.say(frame(BEAT))

    def give_up(self) -> None:
        self.is_needed = False
