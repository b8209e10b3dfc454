"""`snakemake --executor fleetfit` runs each rule's shell command with `fleetfit run`.

Inputs are copied to the VM and outputs are fetched, so it needs neither Snakemake nor shared files.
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
        settings: Any = self.executor_settings
        self._options = shlex.split(settings.run_options)
        check_workflow(self.workflow)
        self._check_needs()

    async def sleep(self) -> None:
        # A look costs nothing, since the processes are this one's children.
        self.next_seconds_between_status_checks = 0.2
        await super().sleep()

    def run_job(self, job: Any) -> None:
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
        """Asks the daemon about one job of each rule, so that one that fits no VM is found now."""
        workflow: Any = self.workflow
        jobs = (job for job in workflow.dag.needrun_jobs() if not job.is_local)
        samples = {job.rule: needs_line([[job]], self._options) for job in jobs}
        refuse((rule, f"is refused: {why}") for rule, it in samples.items() if (why := refusal(it)))

    def _clear_outputs(self, job: Any) -> None:
        """As the local executor does. Snakemake puts an output to update back if its rule fails."""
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
        # `active_jobs` lacks those that are being looked at just now.
        running = list(self._running)
        for process in running:
            process.terminate()
        for process in running:
            process.wait()

    def shutdown(self) -> None:
        self.cancel_jobs([])
        super().shutdown()
