"""Which rules fleetfit cannot run. They are refused before the workflow starts."""

from collections.abc import Iterable, Iterator
from pathlib import PurePath
from typing import Any

from snakemake_interface_common.exceptions import WorkflowError
from snakemake_interface_executor_plugins.settings import DeploymentMethod


def check_workflow(workflow: Any) -> None:
    jobs = list(workflow.dag.needrun_jobs())
    found = [(job.rule, why) for job in jobs if not job.is_local for why in obstacles(job)]
    if any(job.is_checkpoint for job in jobs):
        # Which rules follow a checkpoint is known only once it has run, so check every rule that
        # could follow it.
        known = {job.rule for job in workflow.dag.jobs}
        unknown = (it for it in workflow.rules if it not in known and not workflow.is_local(it))
        found += [(rule, why) for rule in unknown if rule.output for why in obstacles(rule)]
    refuse(found)


def refuse(found: Iterable[tuple[Any, str]]) -> None:
    """Raises a WorkflowError that lists each (rule, reason) pair, unless there are none."""
    if lines := sorted({f"  rule {rule.name} {why}" for rule, why in found}):
        remedy = "List such a rule in localrules to run it on this machine."
        raise WorkflowError("\n".join(["fleetfit cannot run this workflow:", *lines, remedy]))


def obstacles(work: Any) -> Iterator[str]:
    """Yields each reason why a VM cannot run `work`, which is a job or a rule."""
    rule = getattr(work, "rule", work)
    methods = rule.workflow.deployment_settings.deployment_method
    if not (rule.is_shell or rule.norun):
        yield "has run:, script:, a wrapper or the like, and a VM runs only shell commands"
    if rule.benchmark:
        yield "has a benchmark"
    for method, environment, name in [
        (DeploymentMethod.CONDA, rule.conda_env, "a conda environment"),
        (DeploymentMethod.APPTAINER, rule.container_img, "an apptainer image"),
        (DeploymentMethod.ENV_MODULES, rule.env_modules, "environment modules"),
    ]:
        if environment and method in methods:
            yield f"has {name}; the resource fleetfit_image can name a container instead"
    for path in [*work.input, *work.output, *work.log]:
        if callable(path) or getattr(path, "is_callable", lambda: False)():
            continue
        if not PurePath(path).is_absolute() and ".." in PurePath(path).parts:
            yield f"names {path}, which is outside the working directory"
        if {"update", "directory"} <= getattr(path, "flags", {}).keys():
            yield f"updates the folder {path}, and a file that it removed there would stay here"
