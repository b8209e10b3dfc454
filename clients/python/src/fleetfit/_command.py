"""Builds the command line of `fleetfit run`, for the Dask and Snakemake adapters."""

import os
import shutil
import subprocess
from collections.abc import Iterable, Mapping

from ._errors import Invalid


def run_line(
    resources: Mapping[str, object], flags: Iterable[tuple[str, object]], more: Iterable[str] = ()
) -> list[str]:
    """Returns the words of a `fleetfit run` command, up to but not including the `--`.

    Resources that are zero, and flags that are None, are left out.
    """
    program = shutil.which("fleetfit")
    if program is None:
        raise Invalid("the fleetfit command is not on the PATH; install it, as its README says")
    needs = [f"{name}={amount}" for name, amount in resources.items() if amount]
    given = [f"--{flag}={value}" for flag, value in flags if value is not None]
    return [program, "run", f"--end-with-parent={os.getpid()}", *needs, *given, *more]


def refusal(line: list[str]) -> str | None:
    """Tries a line from `run_line` as a dry run, and returns why it is refused, or else None."""
    trial = subprocess.run([*line, "--dry-run", "--", "true"], capture_output=True, check=False)
    said = trial.stderr.decode(errors="replace").strip().removeprefix("error: ")
    return said if trial.returncode else None
