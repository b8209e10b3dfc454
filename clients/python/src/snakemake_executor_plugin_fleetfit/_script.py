"""Writes the bash script that wraps a rule's command on the VM as Snakemake's executor would."""

import secrets
import shlex
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import PurePath
from typing import Any

# The variables that Snakemake sets for a shell.
_THREADS = ["OMP_NUM_THREADS", "GOTO_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"]
_THREADS += ["VECLIB_MAXIMUM_THREADS", "NUMEXPR_NUM_THREADS"]
_TMPDIRS = ["TMPDIR", "TMP", "TEMPDIR", "TEMP"]
# A placeholder in commands for the job's own TMPDIR, which is known only on the VM.
_OWN_TMPDIR = f"/fleetfit-tmpdir-{secrets.token_hex(8)}"


def steps_of(job: Any) -> list[list[Any]]:
    """Splits a group into ordered steps. Jobs joined by pipes or services share one step."""
    if not job.is_group():
        return [[job]]
    job.finalize()
    steps = []
    for layer in map(list, job.toposorted):
        is_joined = any(it.is_pipe or it.is_service for it in layer)
        steps += [layer] if is_joined else [[it] for it in layer]
    return steps


def flagged(paths: Iterable[Any], *flags: str) -> list[Any]:
    return [path for path in paths if any(path.flags.get(flag) for flag in flags)]


def script(steps: list[list[Any]]) -> str:
    """Returns the script for the steps. It first removes its own file, so that no rule sees it."""
    jobs = [job for step in steps for job in step]
    logs = [str(path) for job in jobs for path in job.log]
    made = [str(path) for job in jobs for path in job.output] + logs
    lines = [
        'rm -- "$0"',
        f'finish() {{ for log in {shlex.join(logs)}; do [ -e "$log" ] || : >"$log"; done; }}',
        "trap finish EXIT",
        "set -e",
        *_for_each("mkdir -p", sorted({str(PurePath(path).parent) for path in made} - {"."})),
        *_for_each("mkfifo", [path for job in jobs for path in flagged(job.output, "pipe")]),
    ]
    for step in steps:
        lines += [_command(step[0])] if len(step) == 1 else _at_once(step)
        touched = [path for job in step for path in flagged(job.output, "touch")]
        lines += [
            *_for_each("mkdir -p", flagged(touched, "directory")),
            *_for_each("touch", touched),
        ]
    return "\n".join(lines) + "\n"


def _for_each(program: str, paths: list[Any]) -> Iterator[str]:
    """Yields commands that apply `program` to the paths, 200 at a time to fit a command line."""
    for at in range(0, len(paths), 200):
        yield f"{program} -- {shlex.join(map(str, paths[at : at + 200]))}"


def _at_once(jobs: list[Any]) -> Iterator[str]:
    """Yields the lines that run the jobs concurrently.

    The first job to fail ends the script. The others are then killed as `fleetfit run` cleans up.
    """
    yield 'mkfifo "$TMPDIR/.ends"; exec 3<>"$TMPDIR/.ends"; rm "$TMPDIR/.ends"; services='
    for job in sorted(jobs, key=lambda it: not it.is_service):
        served = [path for path in job.input if any(path in it.output for it in jobs)]
        for path in (
            it for it in served if any(it in own.output and own.is_service for own in jobs)
        ):
            yield f"until [ -e {shlex.quote(path)} ]; do kill -0 $services; sleep 0.1; done"
        if job.is_service:
            yield f'{_command(job)} 3>&- & services="$services $!"'
        else:
            yield f"{{ code=0; {_command(job)} 3>&- || code=$?; echo $code >&3; }} &"
    for _ in (job for job in jobs if not job.is_service):
        yield 'read -r code <&3; [ "$code" = 0 ] || exit "$code"'
    yield "exec 3>&-; kill $services 2>/dev/null || true"


def _command(job: Any) -> str:
    """Returns a subshell that runs the job's command from a file, so its length has no limit."""
    # This import is late because Snakemake imports its plugins while it is itself being imported.
    from snakemake.shell import shell

    if job.is_norun:
        return "(:)"
    resources = dict(job.rule.expand_resources(job.wildcards_dict, job.input, job.attempt).items())
    # Snakemake's default `tmpdir` is a folder on this machine, which the VM may not have.
    if resources.get("tmpdir") in (None, tempfile.gettempdir()):
        resources["tmpdir"] = _OWN_TMPDIR
    program = resources.get("shell_exec") or PurePath(shell.get_executable() or "sh").name
    # These private attributes hold what shell.prefix and shell.suffix have set.
    text = f"{shell._get_process_prefix(program)} {_format(job, resources)} {shell._process_suffix}"
    tmpdir, file = _word(resources["tmpdir"]), f'"$TMPDIR/.rule-{job.jobid}"'
    variables = [f"{it}={job.threads}" for it in _THREADS] + [f"{it}={tmpdir}" for it in _TMPDIRS]
    write = f"printf '%s\\n' {_word(text)} >{file} && mkdir -p -- {tmpdir}"
    return f"({write} && exec env {' '.join(variables)} {shlex.quote(program)} {file})"


def _format(job: Any, resources: dict[str, Any]) -> str:
    """Formats the job's shell command with `resources`.

    For any executor but its own, Snakemake leaves `tmpdir` undecided, in the params too.
    """
    before = job._resources, job._params
    job._resources, job._params = type(job.resources)(fromdict=resources), None
    try:
        return str(job.shellcmd or "")
    finally:
        job._resources, job._params = before


def _word(text: str) -> str:
    return '"$TMPDIR"'.join(map(shlex.quote, text.split(_OWN_TMPDIR)))
