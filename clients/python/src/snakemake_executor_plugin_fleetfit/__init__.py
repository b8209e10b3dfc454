"""`snakemake --executor fleetfit` runs each rule's shell command with `fleetfit run`.

Inputs are copied to the VM and outputs are fetched, so it needs neither Snakemake nor shared files.
"""

import shlex
import subprocess
from collections.abc import AsyncIterator, Iterable
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import Any

from snakemake_interface_common.exceptions import WorkflowError
from snakemake_interface_executor_plugins.executors.base import SubmittedJobInfo
from snakemake_interface_executor_plugins.executors.remote import RemoteExecutor
from snakemake_interface_executor_plugins.settings import CommonSettings, ExecutorSettingsBase

from fleetfit._command import run_line


@dataclass
class ExecutorSettings(ExecutorSettingsBase):
    run_options: str = field(
        default="", metadata={"help": "More flags for `fleetfit run`, such as '--pool ci'"}
    )


common_settings = CommonSettings(
    non_local_exec=True,
    implies_no_shared_fs=False,
    job_deploy_sources=False,
    auto_deploy_default_storage_provider=False,
    can_transfer_local_files=True,
)


class Executor(RemoteExecutor):
    def __post_init__(self) -> None:
        self._running: set[subprocess.Popen[bytes]] = set()

    async def sleep(self) -> None:
        # A look costs nothing, since the processes are this one's children.
        self.next_seconds_between_status_checks = 0.2
        await super().sleep()

    def run_job(self, job: Any) -> None:
        settings: Any = self.executor_settings
        line = _line(job, shlex.split(settings.run_options))
        # In a session of its own, so that Ctrl-C reaches it once, through `cancel_jobs`.
        process = subprocess.Popen(line, stdin=subprocess.DEVNULL, start_new_session=True)
        self._running.add(process)
        self.report_job_submission(SubmittedJobInfo(job, aux={"process": process}))

    async def check_active_jobs(  # type: ignore[override]
        self, active_jobs: list[SubmittedJobInfo]
    ) -> AsyncIterator[SubmittedJobInfo]:
        for info in active_jobs:
            process = (info.aux or {})["process"]
            if (code := process.poll()) is None:
                yield info
                continue
            self._running.discard(process)
            if code == 0:
                self.report_job_success(info)
            else:
                self.report_job_error(info, msg=f"`fleetfit run` exited with {code}. ")

    def cancel_jobs(self, active_jobs: list[SubmittedJobInfo]) -> None:
        # `active_jobs` lacks those that are being looked at just now.
        running = list(self._running)
        for process in running:
            process.terminate()
        for process in running:
            process.wait()

    def shutdown(self) -> None:
        self.cancel_jobs([])
        super().shutdown()


def _line(job: Any, options: list[str]) -> list[str]:
    # Snakemake imports its plugins while it is itself being imported.
    from snakemake.shell import shell

    if job.is_group() or not job.is_shell or job.benchmark or job.conda_env or job.container_img:
        raise WorkflowError(
            f"fleetfit runs plain shell commands, and {job.name} has a script, a group, a benchmark, "
            "or a conda or apptainer environment; list it in localrules, or set the resource "
            "fleetfit_image"
        )
    resource = job.resources.get
    memory = f"{resource('mem_mb')}M" if resource("mem_mb") else None
    gpus = resource("gpu") or resource("gpus") or resource("nvidia_gpu")
    outputs = _travelling(job, (it for it in job.output if not it.flags.get("touch")))
    logs = _travelling(job, job.log)
    flags = [
        ("label", f"class={job.name}"),
        ("expected-duration", f"{resource('runtime')}m" if resource("runtime") else None),
        ("pool", resource("fleetfit_pool")),
        ("image", resource("fleetfit_image")),
        *(("env", name) for name in job.dag.workflow.envvars),
        *(("copy", path) for path in _travelling(job, job.input)),
        *(("fetch", path) for path in [*outputs, *logs]),
    ]
    folders = sorted({str(PurePath(path).parent) for path in [".", *outputs, *logs]})
    script = [shlex.join(["mkdir", "-p", "--", *folders])]
    script += [f": >{shlex.quote(log)}" for log in logs]
    # These are what shell.prefix and shell.suffix have set, and have no public names.
    script.append(f"{shell._get_process_prefix('bash')} {job.shellcmd} {shell._process_suffix}")
    line = run_line({"cpu": job.threads, "memory": memory, "gpu": gpus}, flags, options)
    return [*line, "--", "bash", "-c", "\n".join(script)]


def _travelling(job: Any, paths: Iterable[str]) -> list[str]:
    """An absolute path is taken to be shared with the VM."""
    relative = [str(path) for path in paths if not PurePath(path).is_absolute()]
    if outside := [path for path in relative if ".." in PurePath(path).parts]:
        raise WorkflowError(
            f"{job.name} names {outside[0]}, which is outside the working directory"
        )
    return relative
