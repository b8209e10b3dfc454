"""Starts one command on a VM as a systemd unit, and supervises it. It is sent with each connection.

The supervisor is a process of its own, outside the command's limits, and outlives connections: each
login hands it its standard input and output over a socket. frame.rs describes what they carry.

It uses only Python 3.7's own library, since cloud-init brings that, and imports little, for speed.
"""

from __future__ import annotations

import _socket
import os
import select
import struct
import sys
import time

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

HEADER = struct.Struct(">BBQI")
DATA, END, ACK, CLOSE, BEAT, STOP, EXIT, DONE, NOTE = range(9)
UPLOAD, STDIN, STDOUT, STDERR, DOWNLOAD = range(5)
CHUNK, WINDOW = 64 << 10, 4 << 20
GREETING = b"fleetfit-agent\n"
SIGKILL, SIGTERM = 9, 15
KILL_AFTER = 10  # seconds from a signal
IS_ROOT = os.getuid() == 0
MANAGER = "--system" if IS_ROOT else "--user"
RUNTIME = os.environ.setdefault("XDG_RUNTIME_DIR", f"/run/user/{os.getuid()}")
UNIT = [
    "ExecStopPost=/bin/sh stop.sh",
    "KillMode=mixed",  # what the command leaves behind is killed at once
    "OOMPolicy=kill",
    "IgnoreSIGPIPE=no",
]


class Plan:
    def __init__(
        self,
        name: str,
        script: bytes,
        limits: list[str],
        fetch: list[bytes],
        grace: float,
        timeout: float | None,
        is_container: bool,
    ) -> None:
        self.name, self.script, self.limits, self.fetch = name, script, limits, fetch
        self.grace, self.timeout, self.is_container = grace, timeout, is_container


def frame(kind: int, stream: int = 0, number: int = 0, data: bytes = b"") -> bytes:
    return HEADER.pack(kind, stream, number, len(data)) + data


def folder(name: str) -> str:
    return os.path.expanduser(f"~/.fleetfit/{name}")


def begin(plan: Plan) -> None:
    os.makedirs(folder(""), 0o700, exist_ok=True)
    os.makedirs(folder(plan.name) + "/work")
    os.chdir(folder(plan.name))
    listener = _socket.socket(_socket.AF_UNIX, _socket.SOCK_DGRAM)
    listener.bind("socket")
    if os.fork():
        listener.close()
        resume(plan.name)
    os.setsid()
    for fd in range(3):
        os.dup2(os.open(os.devnull, os.O_RDWR), fd)
    supervisor = Supervisor(plan, listener)
    try:
        supervisor.serve()
    finally:
        supervisor.tidy()
    os._exit(0)


def resume(name: str) -> None:
    """Hands this login's streams to the supervisor, and stays until it lets go of them."""
    os.write(1, GREETING)
    released, held = os.pipe()
    try:
        os.chdir(folder(name))
        rights = (_socket.SOL_SOCKET, _socket.SCM_RIGHTS, struct.pack("3i", 0, 1, held))
        _socket.socket(_socket.AF_UNIX, _socket.SOCK_DGRAM).sendmsg([b"."], [rights], 0, "socket")
    except FileNotFoundError:
        os.write(1, frame(EXIT, data=b"gone "))
    except ConnectionError:
        os.write(1, frame(EXIT, data=b"fault the command's supervisor was killed, and so was it"))
        remove(name)
    os.close(held)
    os.read(released, 1)
    os._exit(0)


def remove(name: str) -> None:
    os.chdir(folder(name))
    try:
        for file in os.listdir("."):
            (os.rmdir if file == "work" else os.unlink)(file)
        os.rmdir(folder(name))
    except OSError:
        # A command can leave folders that are read-only, and a container files of other users.
        os.chdir("..")
        rm = f"rm -rf {name}"
        os.system(f"{rm} || {{ chmod -R u+rwX {name}; {rm}; }} || podman unshare {rm}")


def unpack() -> None:
    import tarfile

    with tarfile.open(fileobj=sys.stdin.buffer, mode="r|") as archive:
        # The files are the caller's own, links and all.
        archive.extraction_filter = lambda member, _: member
        archive.extractall("work")
    while os.read(0, CHUNK):
        pass


def pack(paths: list[bytes]) -> None:
    import tarfile

    os.chdir("work")
    problems = []
    with tarfile.open(fileobj=sys.stdout.buffer, mode="w|", format=tarfile.GNU_FORMAT) as archive:
        left = [os.fsdecode(path) or "." for path in paths]
        while left:
            path = left.pop()
            try:
                archive.add(path, recursive=False)
                if os.path.isdir(path) and not os.path.islink(path):
                    left += [f"{path}/{name}" for name in os.listdir(path)]
            except OSError as cause:
                problems.append(f"cannot fetch {path}: {cause.strerror}")
    sys.stdout.buffer.flush()
    if problems:
        raise OSError("; ".join(problems))


class Pipe:
    fd: int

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
        self.buffer += data[self.written + len(self.buffer) - offset :]


class Outflow(Pipe):
    """From a pipe to the caller. It keeps what has not been acknowledged."""

    def __init__(self, stream: int) -> None:
        self.stream, (self.fd, self.far) = stream, os.pipe()
        os.set_blocking(self.fd, False)
        self.buffer, self.acked = bytearray(), 0
        self.sent = 0  # on this connection; one past the end, once the end has been sent too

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

    def next_frame(self) -> bytes:
        offset, at = self.sent, self.sent - self.acked
        data = bytes(self.buffer[at : at + CHUNK])
        is_end = self.fd < 0 and at == len(self.buffer)
        self.sent += len(data) + is_end
        return frame(DATA if data else END, self.stream, offset, data) if data or is_end else b""


class Supervisor:
    def __init__(self, plan: Plan, listener: _socket.socket) -> None:
        self.plan, self.listener, self.unit = plan, listener, f"{plan.name}.service"
        self.inflows = {UPLOAD: Inflow(), STDIN: Inflow()}
        self.outflows = {stream: Outflow(stream) for stream in (STDOUT, STDERR, DOWNLOAD)}
        self.link: list[int] = []  # from the caller, to it, and what keeps its login waiting
        self.inbox, self.outbox = bytearray(), bytearray()
        self.readers: dict[int, Callable[[], None]] = {}
        self.timers: dict[Callable[[], None], float] = {}
        self.news, self.news_far = os.pipe()  # from the unit
        self.life_far, self.life = os.pipe()  # the unit kills itself when this closes
        self.is_unpacking = self.has_begun = self.is_running = self.is_done = False
        self.signal = 0  # the last that the command was to be sent
        self.is_unwanted = self.is_late = self.was_missing = False
        self.has_ended = False
        self.verdict = b""  # the frames that say how it ended

    def serve(self) -> None:
        self.readers = {self.listener.fileno(): self.attach, self.news: self.read_news}
        self.after(self.plan.grace, self.abandon)
        self.beat()
        while not self.is_done:
            self.step()

    def step(self) -> None:
        for outflow in self.outflows.values():
            # A process that escaped the unit may hold the pipe open.
            while self.has_ended and outflow.stream != DOWNLOAD and outflow.has_room():
                outflow.read()
            while self.link and len(self.outbox) < 4 * CHUNK:
                data = outflow.next_frame()
                if not data:
                    break
                self.outbox += data
        readers = dict(self.readers)
        readers.update((it.fd, it.read) for it in self.outflows.values() if it.has_room())
        writers = {it.fd: stream for stream, it in self.inflows.items() if it.buffer and it.fd >= 0}
        sending = self.link[1:2] if self.outbox else []
        wait = max(0, min(self.timers.values()) - time.monotonic())
        readable, writable, _ = select.select(readers, [*writers, *sending], [], wait)
        # One thing at a time, since each can close what another would use. The caller's word comes first.
        if self.link and self.link[0] in readable:
            self.hear()
        elif readable:
            readers[max(readable, key=lambda fd: fd in self.readers)]()
        for fd in writable:
            if fd in writers and self.inflows[writers[fd]].fd == fd:
                self.feed(writers[fd])
            elif fd in self.link[1:2]:
                self.speak()
        for action in [it for it, due in self.timers.items() if due <= time.monotonic()]:
            del self.timers[action]
            action()

    def after(self, seconds: float, action: Callable[[], None]) -> None:
        self.timers[action] = time.monotonic() + seconds

    def spawn(self, work: Callable[[], None], then: Callable[[str], None], streams: dict[int, int]) -> None:
        """Does the work in a child, and calls `then` with its complaint, which is empty if it succeeded."""
        said, complaints = os.pipe()
        child = os.fork()
        if not child:
            try:
                for fd, pipe in {**streams, 2: complaints}.items():
                    os.dup2(pipe, fd)
                os.closerange(3, 256)
                work()
                os._exit(0)
            except Exception as cause:  # noqa: BLE001 - it is reported
                os.write(2, str(cause).encode(errors="replace"))
            finally:
                os._exit(1)
        for pipe in (complaints, *streams.values()):
            os.close(pipe)
        text = bytearray()

        def read() -> None:
            data = os.read(said, CHUNK)
            text.extend(data)
            if not data:
                del self.readers[said]
                os.close(said)
                has_failed = os.waitpid(child, 0)[1] != 0
                then(text[-2000:].decode(errors="replace").strip() or "killed" if has_failed else "")

        self.readers[said] = read

    # The caller

    def attach(self) -> None:
        _, rights, _, _ = self.listener.recvmsg(1, _socket.CMSG_SPACE(12), _socket.MSG_CMSG_CLOEXEC)
        self.detach()
        self.link = list(struct.unpack("3i", rights[0][2]))
        for fd in self.link:
            os.set_blocking(fd, False)
        self.readers[self.link[0]] = self.hear
        for stream, inflow in self.inflows.items():
            self.outbox += frame(ACK, stream, inflow.written)
        for outflow in self.outflows.values():
            outflow.sent = outflow.acked
        self.outbox += self.verdict

    def detach(self) -> None:
        for fd in self.link:
            self.readers.pop(fd, None)
            os.close(fd)
        self.link, self.inbox, self.outbox = [], bytearray(), bytearray()

    def hear(self) -> None:
        try:
            data = os.read(self.link[0], 4 * CHUNK)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        if not data:
            self.detach()
            return
        self.after(self.plan.grace, self.abandon)
        self.inbox += data
        while len(self.inbox) >= HEADER.size:
            kind, stream, number, length = HEADER.unpack_from(self.inbox)
            if len(self.inbox) < HEADER.size + length:
                break
            self.obey(kind, stream, number, bytes(self.inbox[HEADER.size : HEADER.size + length]))
            del self.inbox[: HEADER.size + length]

    def obey(self, kind: int, stream: int, number: int, data: bytes) -> None:
        if kind == DATA:
            if stream == UPLOAD and not self.is_unpacking:
                self.is_unpacking = True
                self.spawn(unpack, self.unpacked, {0: self.inflows[UPLOAD].far})
            self.inflows[stream].take(number, data)
        elif kind == END:
            self.inflows[stream].has_ended = True
            self.feed(stream)
            if stream == UPLOAD and not self.is_unpacking:
                self.start()
        elif kind == ACK:
            self.outflows[stream].ack(number)
        elif kind == CLOSE:
            self.outflows[stream].close()
        elif kind == STOP:
            self.is_unwanted = True
            self.stop(number)
        elif kind == DONE:
            self.is_done = True

    def speak(self) -> None:
        try:
            del self.outbox[: os.write(self.link[1], self.outbox)]
        except BlockingIOError:
            pass
        except OSError:
            self.detach()

    def feed(self, stream: int) -> None:
        inflow = self.inflows[stream]
        try:
            count = os.write(inflow.fd, inflow.buffer) if inflow.buffer and inflow.fd >= 0 else 0
        except BlockingIOError:
            return
        except BrokenPipeError:
            inflow.close()
            return
        del inflow.buffer[:count]
        inflow.written += count
        self.say(frame(ACK, stream, inflow.written))
        if inflow.has_ended and not inflow.buffer:
            inflow.close()

    def say(self, data: bytes) -> None:
        if self.link:
            self.outbox += data

    def beat(self) -> None:
        self.after(min(1, self.plan.grace / 6), self.beat)
        if not self.outbox:
            self.say(frame(BEAT))
        # A unit reports its end before it goes, unless even that was killed.
        files = (f"{root}/systemd/transient/{self.unit}" for root in (RUNTIME, "/run"))
        if self.is_running and not any(map(os.path.exists, files)):
            if self.was_missing:
                self.ended("error the command's unit went away without a word")
            self.was_missing = True

    def abandon(self) -> None:
        self.is_done = True

    # The command

    def unpacked(self, complaint: str) -> None:
        if complaint:
            self.ended(f"error the VM cannot take the files to copy: {complaint}")
        else:
            self.start()

    def start(self) -> None:
        if self.has_begun or self.has_ended:
            return
        self.has_begun = True
        if not IS_ROOT and os.path.isdir("/sys/fs/cgroup/systemd"):
            self.say(frame(NOTE, data=b"this VM has cgroup v1, where only root's jobs get limits"))
        own = f"/proc/{os.getpid()}/fd"
        stdin, stdout, stderr = self.inflows[STDIN], self.outflows[STDOUT], self.outflows[STDERR]
        prologue = f"""exec <{own}/{stdin.far} >{own}/{stdout.far} 2>{own}/{stderr.far} 9<{own}/{self.life_far}
            ( (read -r _ <&9; kill -KILL $$) >/dev/null 2>&1 & )
            exec 9<&-
            echo started >{own}/{self.news_far}
            export HOME="${{HOME:-/root}}"
            cd work || exit 125
        """
        try:
            with open("command", "wb") as file:
                file.write(prologue.encode() + self.plan.script)
            with open("stop.sh", "w") as stop:
                stop.write(f"echo $SERVICE_RESULT $EXIT_CODE $EXIT_STATUS >{own}/{self.news_far}")
        except OSError as cause:
            self.ended(f"fault it cannot write to its disk: {cause.strerror}")
            return
        words = ["systemd-run", MANAGER, "--quiet", "--collect", f"--unit={self.unit}"]
        properties = [*UNIT, *self.plan.limits, f"WorkingDirectory={os.getcwd()}"]
        words += [f"--property={it}" for it in properties] + ["/bin/sh", "command"]
        self.spawn(lambda: os.execvp(words[0], words), self.started, {})

    def started(self, complaint: str) -> None:
        if complaint:
            self.ended(f"fault systemd-run failed: {complaint}")
        elif not self.has_ended:
            self.is_running = True
            if self.signal:
                self.stop(self.signal)

    def read_news(self) -> None:
        for line in os.read(self.news, CHUNK).decode().splitlines():
            if line == "started":
                for flow in (self.inflows[STDIN], self.outflows[STDOUT], self.outflows[STDERR]):
                    os.close(flow.far)
                if self.plan.timeout is not None:
                    self.after(self.plan.timeout, self.time_out)
            else:
                self.ended(self.describe(*line.split()))

    def describe(self, result: str, how: str = "", status: str = "") -> str:
        if result == "oom-kill":
            return "oom "
        if self.is_late:
            return "timeout "
        if how == "exited":
            return f"exited {status}"
        if how in ("killed", "dumped"):
            import signal

            name, _, offset = status.partition("+")  # as in RTMIN+1
            return f"killed {int(getattr(signal, 'SIG' + name, SIGKILL)) + int(offset or 0)}"
        return f"fault the command's unit ended with the result {result}"

    def time_out(self) -> None:
        self.is_late = True
        self.stop(SIGTERM)

    def kill(self) -> None:
        self.stop(SIGKILL)

    def stop(self, signal: int) -> None:
        self.signal = signal
        if not self.has_begun:
            self.ended(f"killed {signal}")
        elif self.is_running:
            words = ["systemctl", MANAGER, "kill", f"--signal={signal}", self.unit]
            self.spawn(lambda: os.execvp(words[0], words), lambda _: None, {})
            self.after(KILL_AFTER, self.kill)

    def ended(self, how: str) -> None:
        if self.has_ended:
            return
        self.has_ended, self.is_running = True, False

        def report(complaint: str) -> None:
            self.verdict = frame(NOTE, data=complaint.encode()) if complaint else b""
            self.verdict += frame(EXIT, 0, bool(complaint), how.encode())
            self.say(self.verdict)

        download = self.outflows[DOWNLOAD]
        if self.plan.fetch and not self.is_unwanted:
            self.spawn(lambda: pack(self.plan.fetch), report, {1: download.far})
        else:
            download.close()
            report("")

    def tidy(self) -> None:
        os.close(self.life)
        if self.has_begun and not self.has_ended:
            os.system(f"systemctl {MANAGER} kill --signal={SIGKILL} {self.unit}")
            os.system(f"systemctl {MANAGER} stop {self.unit}")
        if self.plan.is_container and b"exited" not in self.verdict:
            os.system(f"podman rm --force --time=0 {self.plan.name}")
        remove(self.plan.name)
