"""What the caller asks for."""

from __future__ import annotations


class Plan:
    def __init__(
        self,
        *,
        name: str,
        script: bytes,
        grace: float = 0,
        cpu_millis: int | None = None,
        granted_cpu_millis: int | None = None,
        memory: int | None = None,
        timeout: float | None = None,
        upload_size: int = 0,
        fetch: tuple[bytes, ...] = (),
        is_container: bool = False,
        secrets: bytes = b"",
        step: int = 0,
    ) -> None:
        self.name = name  # of the job's folder, its unit and its container
        self.script = script  # for /bin/sh, in the command's directory
        self.grace = grace  # the command is ended after this many seconds without the caller
        self.cpu_millis = cpu_millis  # the most that it may use
        self.granted_cpu_millis = granted_cpu_millis or cpu_millis  # what it is sure of when the VM is busy
        self.memory = memory  # in bytes
        self.timeout = timeout  # in seconds from the command's start
        self.upload_size = upload_size  # of the archive of files to copy, in bytes
        self.fetch = fetch
        self.is_container = is_container
        self.secrets = secrets  # the script reads these from its descriptor 3, so that they are in no file
        self.step = step  # which of a task's steps this is
