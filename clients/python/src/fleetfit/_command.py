"""The command line of `fleetfit run`, for the adapters."""

import shutil
from collections.abc import Iterable, Mapping

from ._errors import Invalid


def run_line(
    resources: Mapping[str, object], flags: Iterable[tuple[str, object]], more: Iterable[str] = ()
) -> list[str]:
    """Up to the `--`. Resources that are zero, and flags that are None, are left out."""
    program = shutil.which("fleetfit")
    if program is None:
        raise Invalid("the fleetfit command is not on the PATH; install it, as its README says")
    needs = [f"{name}={amount}" for name, amount in resources.items() if amount]
    given = [f"--{flag}={value}" for flag, value in flags if value is not None]
    return [program, "run", *needs, *given, *more]
