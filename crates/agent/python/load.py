"""Makes the agent's package importable from the sources that follow this text on a connection."""

from __future__ import annotations

import sys


class Sources:
    """An import hook. A module is compiled only if it is imported."""

    def __init__(self, sources: dict[str, bytes]) -> None:
        self.sources = sources

    def find_spec(self, name: str, *_: object) -> object:
        if name not in self.sources:
            return None
        # This is `importlib.machinery.ModuleSpec`, without the time that importing that takes.
        spec_type: type = type(sys.__spec__)
        return spec_type(name, self, is_package="." not in name)

    def create_module(self, _: object) -> None:
        return None

    def exec_module(self, module: object) -> None:
        name = vars(module)["__name__"]
        exec(compile(self.sources[name], name, "exec"), vars(module))  # noqa: S102 - its purpose


def load(sources: dict[str, bytes]) -> None:
    sys.meta_path.insert(0, Sources(sources))  # type: ignore[arg-type]
