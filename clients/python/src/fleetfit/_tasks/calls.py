"""The calls about tasks. They run on the client's own loop, and retry through an outage."""

import asyncio
import contextlib
import logging
import os
import tarfile
import tempfile
import time
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterator, Mapping, Sequence
from pathlib import Path, PurePath

from .. import _api
from .._errors import Conflict, Failed, Invalid, NotFound, TimedOut, Unavailable
from .._line import InDoubt, Line, in_new_thread, pauses
from .._options import Options
from .info import Log, Outcome, TaskInfo
from .inputs import Inputs
from .outputs import unpack
from .spec import TaskOptions, listed

CALL_TIMEOUT = 60
_PIECE_BYTES = 256 << 10
_FETCHES_AT_ONCE = 8
_MOST_NAMED = 10
_FIRST_ANSWER = 1  # second

_log = logging.getLogger("fleetfit")


class TaskCalls:
    """Makes calls on a connection of its own, so that no renewal waits behind a task's files."""

    def __init__(self, options: Options) -> None:
        self._options, self.line = options, Line(options)

    async def submit(self, spec: _api.Message, options: TaskOptions) -> str:
        first, paths = _api.message("SubmitTaskRequest")(spec=spec), listed(options.get("copy", []))
        if not paths:
            return await self._submit(lambda: iter([first]))
        own = self._options
        private = [*(await self.call("PlacementService/ListPrivatePaths")).paths]
        private += [os.fspath(it) for it in (own.token_file, own.key_file) if it]
        inputs = Inputs(listed(options.get("exclude", [])), private, own.token)

        def messages() -> Iterator[_api.Message]:
            yield first
            for offset in range(0, first.inputs_size, _PIECE_BYTES):
                yield type(first)(inputs=os.pread(inputs.archive.fileno(), _PIECE_BYTES, offset))

        with inputs.archive:
            first.inputs_fingerprint = await in_new_thread(inputs.pack, paths)
            first.inputs_size = inputs.archive.tell()
            if inputs.notes:
                _log.warning("%s", _first_few(inputs.notes))
            return await self._submit(messages)

    async def _submit(self, messages: Callable[[], Iterator[_api.Message]]) -> str:
        reply = await self.patiently(lambda: self.line.upload("TaskService/SubmitTask", messages()))
        return str(reply.task_id)

    async def find(
        self, task_id: str, states: Sequence[str], labels: Mapping[str, str]
    ) -> list[TaskInfo]:
        names = [f"TASK_STATE_{it.upper()}" for it in listed(states)]
        fields = {
            "task_id": task_id,
            "states": names,
            "labels": dict(labels),
            "page_size": _api.MAX_BATCH,
        }
        found: list[TaskInfo] = []
        token = None
        while token != "":
            page = await self.call("TaskService/ListTasks", page_token=token, **fields)
            found, token = found + [TaskInfo._of(it) for it in page.tasks], page.next_page_token
        return found

    async def change(self, verb: str, task_id: str, **fields: object) -> int:
        """Cancels, reruns or forgets tasks, and returns how many it changed.

        If a try may have taken effect, only a cancellation is safe to send again.
        """
        reply = await self.call(
            f"TaskService/{verb}Task", verb == "Cancel", task_id=task_id, **fields
        )
        return int(reply.task_count)

    async def wait(self, task_id: str, timeout: float | None) -> Outcome:
        """Waits for the task to end. Even a `timeout` of 0 leaves time for the first answer."""
        request = _api.message("WaitTaskRequest")(task_id=task_id)
        deadline = None if timeout is None else asyncio.get_running_loop().time() + timeout
        try:
            async with (
                asyncio.timeout(None if timeout is None else max(timeout, _FIRST_ANSWER)) as limit,
                contextlib.aclosing(self._stream("WaitTask", request, outlasts=True)) as replies,
            ):
                while not (reply := await anext(replies)).ended:
                    request.task_id = reply.exact_id
                    limit.reschedule(deadline)
        except TimeoutError:
            raise TimedOut(
                f"task {task_id!r} has not ended after {timeout} s, and goes on"
            ) from None
        return Outcome._of(reply)

    async def log(self, task_id: str, attempt: int, follow: bool) -> AsyncGenerator[Log]:
        request = _request("ReadLog", task_id=task_id, attempt=attempt, follow=follow)
        async with contextlib.aclosing(self._stream("ReadLog", request, outlasts=follow)) as parts:
            async for part in parts:
                request.task_id = part.exact_id
                if request.attempt != part.attempt:
                    request.attempt, request.stdout_offset, request.stderr_offset = (
                        part.attempt,
                        0,
                        0,
                    )
                request.stdout_offset += len(part.stdout)
                request.stderr_offset += len(part.stderr)
                yield Log(attempt=part.attempt, stdout=part.stdout, stderr=part.stderr)

    async def whole_log(self, task_id: str, attempt: int) -> Log:
        parts = [it async for it in self.log(task_id, attempt, follow=False)]
        stdout, stderr = b"".join(it.stdout for it in parts), b"".join(it.stderr for it in parts)
        return Log(attempt=parts[0].attempt if parts else 0, stdout=stdout, stderr=stderr)

    async def fetch(self, task_id: str, to: Path, attempt: int) -> None:
        rest = iter(await self.find(task_id, [], {}))
        problems: list[str] = []

        async def work() -> None:
            for task in rest:
                folder = to if task_id in (task.id, task.exact_id) else to / PurePath(task.id).name
                try:
                    missing = await self._fetch_one(task.exact_id, folder, attempt)
                    problems.extend(f"{task.id}: {it}" for it in missing)
                except (NotFound, Conflict) as error:
                    if folder == to:
                        raise
                    problems.append(str(error))

        workers = [asyncio.create_task(work()) for _ in range(_FETCHES_AT_ONCE)]
        try:
            await asyncio.gather(*workers)
        finally:
            for worker in workers:
                worker.cancel()
        if problems:
            raise Failed(f"not everything was fetched: {_first_few(sorted(problems))}")

    async def _fetch_one(self, task_id: str, to: Path, attempt: int) -> list[str]:
        request = _request("FetchOutputs", task_id=task_id, attempt=attempt)
        async with contextlib.aclosing(
            self._stream("FetchOutputs", request, outlasts=False)
        ) as parts:
            first = await anext(parts)
            request.task_id, request.attempt = first.exact_id, first.attempt
            sent = first.inputs_time.seconds if first.HasField("inputs_time") else None
            try:
                # Keep the archive on the destination's disk, since TMPDIR may be small.
                to.mkdir(parents=True, exist_ok=True)
                with tempfile.TemporaryFile(dir=to) as archive:
                    async for part in parts:
                        request.offset += await in_new_thread(archive.write, part.data)
                    archive.seek(0)
                    problems = await in_new_thread(unpack, archive, first.paths, to, sent)
            except (OSError, tarfile.TarError) as cause:
                problems = [f"cannot put its outputs in {to}: {cause}"]
        return problems + [first.problems] * bool(first.problems)

    async def call(
        self, method: str, is_repeatable: bool = True, /, **fields: object
    ) -> _api.Message:
        request = _request(method.split("/")[1], **fields)
        return await self.patiently(
            lambda: self.line.call(method, request, CALL_TIMEOUT), is_repeatable
        )

    async def patiently(
        self, call: Callable[[], Awaitable[_api.Message]], is_repeatable: bool = True
    ) -> _api.Message:
        deadline, waits = None, pauses()
        while True:
            try:
                return await call()
            except Unavailable as error:
                deadline = deadline or time.monotonic() + self._options.patience
                if time.monotonic() >= deadline or (
                    isinstance(error, InDoubt) and not is_repeatable
                ):
                    raise
            await asyncio.sleep(next(waits))

    async def _stream(
        self, method: str, request: _api.Message, outlasts: bool
    ) -> AsyncGenerator[_api.Message]:
        """Yields the replies of a streaming call, and reconnects when the call breaks.

        The reader updates `request` after each message, so that a new try resumes from there. With
        `outlasts`, a call that was under way is retried for ever.
        """
        deadline, waits = time.monotonic() + self._options.patience, pauses()
        while True:
            try:
                async with contextlib.aclosing(
                    self.line.download(f"TaskService/{method}", request)
                ) as replies:
                    async for reply in replies:
                        yield reply
                        deadline = time.monotonic() + self._options.patience
                return
            except Unavailable as error:
                # A call that broke midway shows that the daemon exists, and may come back.
                deadline = float("inf") if outlasts and isinstance(error, InDoubt) else deadline
                if time.monotonic() >= deadline:
                    raise
            await asyncio.sleep(next(waits))


def _request(method: str, /, **fields: object) -> _api.Message:
    try:
        return _api.message(f"{method}Request")(**fields)
    except ValueError as cause:
        raise Invalid(str(cause)) from None


def _first_few(sentences: list[str]) -> str:
    more = len(sentences) - _MOST_NAMED
    return "; ".join(sentences[:_MOST_NAMED] + [f"and {more} more"] * (more > 0))
