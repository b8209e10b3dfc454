"""Answers the daemon's requests about tasks, over one connection. `executor/protocol.rs` describes them.

A session holds nothing that matters, so it can end at any time. A new one takes the place of the last:
a daemon that has been deposed can then start and remove nothing, however late its requests arrive.
"""

from __future__ import annotations

import fcntl
import json
import os
import struct
import time

from . import disk, folders, inputs, warm
from .attempt import BOOT
from .attempts import Attempts
from .command import unit_class
from .frames import CHUNK, GREETING
from .loop import Loop
from .outputs import Outputs
from .transfers import Transfers

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    Request = dict[str, Any]

HEADER = struct.Struct(">II")  # the lengths of a message's JSON, and of the bytes after it
OWNER = "session"  # a file with the token of the newest session
BEAT, PATIENCE = 5, 120  # seconds between signs of life, and the longest silence from the daemon
LOOK_EVERY = 0.25  # seconds, for attempts that another session started


class Session:
    def __init__(self) -> None:
        self.loop, self.inbox, self.is_needed = Loop(), bytearray(), True
        self.attempts = Attempts(self.loop, self.answer_look)
        self.looks: dict[str, tuple[Request, float]] = {}  # a waiting request and its deadline, by attempt
        self.transfers = Transfers(self.loop, self.reply)
        self.outputs: dict[str, Outputs] = {}
        self.owner, self.token = os.open(OWNER, os.O_RDWR | os.O_CREAT, 0o600), os.urandom(16)

    def serve(self) -> None:
        fcntl.flock(self.owner, fcntl.LOCK_EX)
        os.pwrite(self.owner, self.token, 0)
        fcntl.flock(self.owner, fcntl.LOCK_UN)
        self.beat()
        self.poll()
        self.loop.after(PATIENCE, self.end)
        while self.is_needed:
            self.loop.step({}, {0: self.hear}, {})

    def end(self) -> None:
        self.is_needed = False

    def beat(self) -> None:
        self.loop.after(BEAT, self.beat)
        self.reply(0, {})

    def reply(self, request_id: int, answer: dict[str, Any], data: bytes = b"") -> None:
        text = json.dumps({"id": request_id, **answer}).encode()
        rest = memoryview(HEADER.pack(len(text), len(data)) + text + data)
        while rest:
            rest = rest[os.write(1, rest) :]

    def hear(self) -> None:
        data = os.read(0, 16 * CHUNK)
        self.inbox += data
        self.loop.after(PATIENCE, self.end)
        fcntl.flock(self.owner, fcntl.LOCK_EX)
        try:
            self.is_needed = bool(data) and os.pread(self.owner, len(self.token), 0) == self.token
            while self.is_needed and len(self.inbox) >= HEADER.size:
                text_size, data_size = HEADER.unpack_from(self.inbox)
                middle, end = HEADER.size + text_size, HEADER.size + text_size + data_size
                if len(self.inbox) < end:
                    break
                request, data = json.loads(self.inbox[HEADER.size : middle]), bytes(self.inbox[middle:end])
                del self.inbox[:end]
                self.obey(request, data)
        finally:
            fcntl.flock(self.owner, fcntl.LOCK_UN)

    def obey(self, request: Request, data: bytes) -> None:
        verb = "do_" + request["verb"]
        try:
            answer = getattr(self if hasattr(self, verb) else self.transfers, verb)(request, data)
        except OSError as cause:
            answer = disk.refusal(cause, request.get("size", 0))
        if answer is not None and request["id"]:
            self.reply(request["id"], answer)

    def do_hello(self, *_: object) -> Request:
        return {"boot": BOOT, "attempts": self.attempts.names(), "inputs": inputs.names()}

    def do_put_input(self, request: Request, data: bytes) -> Request:
        inputs.put(request["name"], request["offset"], data, request["offset"] + len(data) == request["size"])
        return {}

    def do_keep_inputs(self, request: Request, _: bytes) -> None:
        inputs.keep_only(request["names"])

    def do_start(self, request: Request, _: bytes) -> None:
        self.attempts.start(request, [inputs.path_of(it["name"]) for it in request["inputs"]])

    def do_signal(self, request: Request, _: bytes) -> None:
        folders.tell(request["name"], f"{request['how']} {request['signal']}".encode())

    def do_hand_over(self, request: Request, data: bytes) -> Request:
        warm.hand_over(request["name"], data)
        return {}

    def do_list_handed(self, *_: object) -> Request:
        handed = filter(warm.is_handed, self.attempts.names())
        return {"attempts": [it for it in handed if not self.attempts.has_ended(it)]}

    def do_look(self, request: Request, _: bytes) -> None:
        self.looks[request["name"]] = request, time.monotonic() + request["wait"]
        if self.attempts.has_ended(request["name"]) or not request["wait"]:
            self.answer_look(request["name"])

    def poll(self) -> None:
        self.loop.after(LOOK_EVERY, self.poll)
        self.attempts.supervisors.collect_ended()
        for name, (request, deadline) in list(self.looks.items()):
            is_ready = request.get("until_ready") and warm.is_ready(name)
            if is_ready or deadline <= time.monotonic() or self.attempts.has_ended(name):
                self.answer_look(name)

    def answer_look(self, name: str) -> None:
        if name in self.looks:
            self.reply(self.looks.pop(name)[0]["id"], self.attempts.status(name))

    def do_read_log(self, request: Request, _: bytes) -> None:
        try:
            with open(f"{request['name']}/{request['stream']}", "rb") as file:
                data = os.pread(file.fileno(), request["size"], request["offset"])
        except FileNotFoundError:
            data = b""
        self.reply(request["id"], {}, data)

    def do_pack(self, request: Request, _: bytes) -> None:
        name = request["name"]
        self.stop_packing(name)
        self.outputs[name] = Outputs(
            self.loop, name, request["paths"], request["has_container"], request["skip"]
        )

    def do_read_outputs(self, request: Request, _: bytes) -> None:
        def give(data: bytes, problems: str | None) -> None:
            self.reply(request["id"], {"problems": problems}, data)

        if request["name"] not in self.outputs:
            raise OSError("they could not be packed")
        self.outputs[request["name"]].take(request["size"], give)

    def stop_packing(self, name: str) -> None:
        if name in self.outputs:
            self.outputs.pop(name).close()

    def do_remove(self, request: Request, _: bytes) -> None:
        self.stop_packing(request["name"])
        self.looks.pop(request["name"], None)
        self.attempts.remove(request["name"])

    def do_ping(self, *_: object) -> None:
        pass


def serve() -> None:
    # What every attempt needs is imported here, once, and not by each supervisor.
    unit_class().preload()
    os.makedirs(folders.path_of(""), 0o700, exist_ok=True)
    os.chdir(folders.path_of(""))
    folders.sweep_links()
    session = Session()
    os.write(1, GREETING)
    try:
        session.serve()
    except BrokenPipeError:
        pass
    os._exit(0)
