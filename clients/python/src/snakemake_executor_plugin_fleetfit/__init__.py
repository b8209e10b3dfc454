"""The Snakemake plugin: `--executor fleetfit` runs each rule's command with `fleetfit run`.

Inputs are copied to the VM and outputs are fetched, so the VM needs neither Snakemake nor a shared
file system.
"""

import shlex
import subprocess
import tempfile
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from snakemake_interface_executor_plugins.executors.base import SubmittedJobInfo
from snakemake_interface_executor_plugins.executors.remote import RemoteExecutor
from snakemake_interface_executor_plugins.settings import CommonSettings, ExecutorSettingsBase

from fleetfit._command import refusal

from ._limits import check_workflow, obstacles, refuse
from ._line import needs_line, whole_line
from ._script import flagged, steps_of


@dataclass
class ExecutorSettings(ExecutorSettingsBase):
    """The plugin's settings. Snakemake offers `run_options` as `--fleetfit-run-options`."""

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
    """Runs each Snakemake job, or group of jobs, as one `fleetfit run` child process."""

    def __post_init__(self) -> None:
        self._running: set[subprocess.Popen[bytes]] = set()
        settings: Any = self.executor_settings
        self._options = shlex.split(settings.run_options)
        check_workflow(self.workflow)
        self._check_needs()

    async def sleep(self) -> None:
        """Pauses between status checks."""
        # A check costs nothing, since it only polls child processes, so check often.
        self.next_seconds_between_status_checks = 0.2
        await super().sleep()

    def run_job(self, job: Any) -> None:
        """Starts `fleetfit run` for a job or a group, and reports it as submitted."""
        steps = steps_of(job)
        refuse((it.rule, why) for step in steps for it in step for why in obstacles(it))
        folder = tempfile.TemporaryDirectory(prefix="fleetfit-")
        for member in (it for step in steps for it in step):
            self._clear_outputs(member)
        line = whole_line(steps, self._options, Path(folder.name))
        # In a session of its own, so that Ctrl-C reaches it once, through `cancel_jobs`.
        process = subprocess.Popen(line, stdin=subprocess.DEVNULL, start_new_session=True)
        self._running.add(process)
        self.report_job_submission(
            SubmittedJobInfo(job, aux={"process": process, "folder": folder})
        )

    def _check_needs(self) -> None:
        """Tries one job of each rule as a dry run, to find early any rule that fits no VM."""
        workflow: Any = self.workflow
        jobs = (job for job in workflow.dag.needrun_jobs() if not job.is_local)
        samples = {job.rule: needs_line([[job]], self._options) for job in jobs}
        refuse((rule, f"is refused: {why}") for rule, it in samples.items() if (why := refusal(it)))

    def _clear_outputs(self, job: Any) -> None:
        """Removes old outputs, and backs up those to update, as Snakemake's own executor does."""
        workflow: Any = self.workflow
        workflow.async_run(job.check_protected_output())
        if not job.is_norun:
            workflow.async_run(job.remove_existing_output())
            for path in map(Path, flagged(job.output, "update")):
                if path.exists():
                    workflow.persistence.backup_output(path)

    async def check_active_jobs(  # type: ignore[override]
        self, active_jobs: list[SubmittedJobInfo]
    ) -> AsyncIterator[SubmittedJobInfo]:
        """Reports each job whose process has ended, and yields those that still run."""
        for info in active_jobs:
            process = (info.aux or {})["process"]
            if (code := process.poll()) is None:
                yield info
                continue
            self._running.discard(process)
            (info.aux or {})["folder"].cleanup()
            if code == 0:
                self.report_job_success(info)
            else:
                self.report_job_error(info, msg=f"`fleetfit run` exited with {code}. ")

    def cancel_jobs(self, active_jobs: list[SubmittedJobInfo]) -> None:
        """Sends SIGTERM to every `fleetfit run` that is running, and waits for them to end."""
        # `active_jobs` is not enough: it lacks the jobs whose status is being checked.
        running = list(self._running)
        for process in running:
            process.terminate()
        for process in running:
            process.wait()

    def shutdown(self) -> None:
        """Ends any job that still runs, and then shuts the executor down."""
        self.cancel_jobs([])
        super().shutdown()
