"""Answers the daemon's requests about a workspace's inputs and outputs. `protocol.rs` describes them.

An attempt's inputs gather in a folder of their own, whose `tree` becomes the attempt's. A large file grows in `parts`,
and is linked into the tree once it is whole.
"""

from __future__ import annotations

import fcntl
import json
import os

from . import disk, inputs, tree

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator
    from typing import Any

    from .loop import Loop

    Request = dict[str, Any]

PIECE = 1 << 20
TIMEOUT = 60  # seconds of silence from a bucket


def take_staged(name: str) -> None:
    """Makes the staged files those of the attempt whose folder is the working directory."""
    import shutil

    staged = f"../{inputs.path_of(name)}"
    os.rename(f"{staged}/tree", tree.ROOT)
    shutil.rmtree(staged)


class Transfers:
    def __init__(self, loop: Loop, reply: Callable[..., None]) -> None:
        self.loop, self.reply = loop, reply

    def do_stage_anew(self, request: Request, _: bytes) -> Request:
        import shutil

        real = _in_tree({**request, "path": "/"})
        shutil.rmtree(real, ignore_errors=True)
        tree.make_directory(real)
        return {}

    def do_stage_directory(self, request: Request, _: bytes) -> Request:
        tree.make_directory(_in_tree(request))
        return {}

    def do_stage(self, request: Request, data: bytes) -> Request:
        if len(data) == request["size"]:
            with open(_make_way(request), "wb") as file:
                file.write(data)
            os.chmod(file.name, _mode(request))
            return {}
        with open(_part(request), "r+b") as part:
            part.seek(request["offset"])
            part.write(data)
        if request["offset"] + len(data) == request["size"]:
            os.link(part.name, _make_way(request))
        return {}

    def do_staged_size(self, request: Request, _: bytes) -> Request:
        return {"size": os.path.getsize(_part(request))}

    def do_download(self, request: Request, _: bytes) -> None:
        self.in_helper(request, _download)

    def do_upload(self, request: Request, _: bytes) -> None:
        self.in_helper(request, _upload)

    def do_read_file(self, request: Request, _: bytes) -> None:
        with open(f"{request['name']}/{request['file']}", "rb") as file:
            self.reply(request["id"], {}, os.pread(file.fileno(), request["size"], request["offset"]))

    def do_note(self, request: Request, _: bytes) -> Request:
        with open(f"{request['name']}/note-{request['key']}", "a+") as file:
            file.seek(0)
            earlier = file.read()
            if request["text"] is not None:
                file.truncate(0)
                file.write(request["text"])
        return {"text": earlier}

    def in_helper(self, request: Request, work: Callable[[Request], Request]) -> None:
        def answer() -> str:
            try:
                return json.dumps(work(request))
            except OSError as cause:
                return json.dumps(disk.refusal(cause, request["size"]))

        def pass_on(words: str) -> None:
            self.reply(request["id"], json.loads(words) if words.startswith("{") else {"error": words})

        # The helper may outlive this session, and must not keep its connection open.
        self.loop.spawn(answer, pass_on, {fd: os.open(os.devnull, os.O_RDWR) for fd in (0, 1)})


def _in_tree(request: Request) -> str:
    return tree.resolve(request["path"], f"{inputs.path_of(request['name'])}/tree")


def _mode(request: Request) -> int:
    return 0o777 if request["is_executable"] else 0o666


def _make_way(request: Request) -> str:
    """Returns the file's place in the tree, where there is nothing now."""
    real = _in_tree(request)
    tree.make_directory(os.path.dirname(real))
    if os.path.lexists(real):
        os.unlink(real)
    return real


def _part(request: Request) -> str:
    """Returns the path of a file that has as much of a large input as has come so far."""
    path = f"{inputs.path_of(request['name'])}/parts/{request['key']}"
    tree.make_directory(os.path.dirname(path))
    open(path, "ab").close()
    os.chmod(path, _mode(request))
    return path


def _download(request: Request) -> Request:
    from urllib.request import Request as Call
    from urllib.request import urlopen

    with open(_part(request), "r+b", buffering=PIECE) as part:
        # An earlier session's helper may still be at it.
        fcntl.flock(part, fcntl.LOCK_EX)
        offset = part.seek(0, os.SEEK_END)
        if offset < request["size"]:
            headers = {
                "Range": f"bytes={offset}-",
                **({"If-Match": request["etag"]} if request["etag"] else {}),
            }
            with urlopen(Call(request["url"], headers=headers), timeout=TIMEOUT) as answer:
                part.seek(offset if answer.status == 206 else 0)
                for piece in iter(lambda: answer.read(PIECE), b""):
                    if not os.fstat(part.fileno()).st_nlink:
                        raise OSError("its task has ended")
                    part.write(piece)
        if part.tell() != request["size"]:
            raise OSError(f"{part.tell()} of its {request['size']} bytes came")
    os.link(part.name, _make_way(request))
    return {}


def _upload(request: Request) -> Request:
    from urllib.request import Request as Call
    from urllib.request import urlopen

    def pieces() -> Iterator[bytes]:
        end = request["offset"] + request["size"]
        with open(f"{request['name']}/{request['file']}", "rb") as file:
            for offset in range(request["offset"], end, PIECE):
                yield os.pread(file.fileno(), min(PIECE, end - offset), offset)

    headers = {"Content-Length": str(request["size"]), "Content-Type": "application/octet-stream"}
    with urlopen(Call(request["url"], pieces(), headers, method="PUT"), timeout=TIMEOUT) as answer:
        return {"text": answer.headers["ETag"]}
