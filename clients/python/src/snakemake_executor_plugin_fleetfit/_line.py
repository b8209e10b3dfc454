"""Builds the `fleetfit run` line for one job or group: its needs, and the files to transfer."""

import secrets
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePath
from typing import Any

from snakemake_interface_common.exceptions import WorkflowError

from fleetfit._command import run_line

from ._script import flagged, script


def needs_line(steps: list[list[Any]], options: list[str]) -> list[str]:
    """Returns the line without its file flags. It asks for as much as the largest step needs."""
    jobs = [job for step in steps for job in step]

    def most(*names: str) -> float:
        return max(sum(_amount(job, *names) for job in step) for step in steps)

    def only(name: str) -> Any:
        if len(values := {job.resources.get(name) for job in jobs if not job.is_norun}) > 1:
            raise WorkflowError(f"the rules of the group {jobs[0].group} differ in {name}")
        return next(iter(values), None)

    memory, gpus = most("mem_mb"), most("gpu", "gpus", "nvidia_gpu")
    minutes = sum(max(_amount(job, "runtime") for job in step) for step in steps)
    flags = [
        ("label", f"class={jobs[0].name if len(jobs) == 1 else jobs[-1].name + '-group'}"),
        ("expected-duration", f"{minutes}m" if minutes else None),
        ("pool", only("fleetfit_pool")),
        ("image", only("fleetfit_image")),
        *(("env", name) for name in jobs[0].dag.workflow.envvars),
    ]
    needs = {"cpu": most("_cores") or 1, "memory": f"{memory}M" if memory else None, "gpu": gpus}
    return run_line(needs, flags, options)


def whole_line(steps: list[list[Any]], options: list[str], folder: Path) -> list[str]:
    """Returns the whole line, and writes its script and its lists of files into `folder`.

    `folder` is outside the workflow's directory.
    """
    jobs = [job for step in steps for job in step]
    outputs = [path for job in jobs for path in job.output]
    made, staying = set(outputs), set(flagged(outputs, "pipe", "service", "nodelocal"))
    staying.update(_used_up(jobs))
    copy = [path for job in jobs for path in job.input if path not in made]
    copy += [path for path in flagged(outputs, "update") if Path(path).exists()]
    fetch = [it for it in outputs if it not in staying] + [it for job in jobs for it in job.log]
    file = folder / f".fleetfit-rule-{secrets.token_hex(4)}"
    file.write_text(script(steps), "utf-8", "surrogateescape")
    files = [f"--copy={file}", *_listed("copy", copy, folder), *_listed("fetch", fetch, folder)]
    return [*needs_line(steps, options), *files, "--", "bash", file.name]


def _used_up(jobs: list[Any]) -> Iterator[Any]:
    """Yields the `temp()` files that only these jobs read. A job may remove such a file itself."""
    for job in jobs:
        readers, storage = job.dag.depending[job].items(), job.dag.workflow.storage_settings
        for path in flagged(job.output, "temp") if not storage.notemp else []:
            is_inside = {it in jobs for it, files in readers if path in files}
            if is_inside == {True} and path not in job.dag.targetfiles:
                yield path


def _amount(job: Any, *names: str) -> float:
    """Returns the first of the named resources that the job has set, or 0 if none is known."""
    amounts = (job.resources.get(name) for name in names)
    return next((it for it in amounts if isinstance(it, int | float) and it), 0)


def _listed(flag: str, paths: Iterable[Any], folder: Path) -> Iterator[str]:
    """Yields the flags that copy or fetch `paths`, which go in a list file since they may be many.

    An absolute path is left out, since it is taken to be shared with the VM.
    """
    lines = []
    for path in dict.fromkeys(str(it) for it in paths if not PurePath(it).is_absolute()):
        if path.isprintable() and path == path.strip():
            lines.append(path)
        else:
            yield f"--{flag}={path}"
    (folder / flag).write_text("\n".join(lines), "utf-8")
    yield f"--{flag}-list={folder / flag}"
