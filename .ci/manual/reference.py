#!/usr/bin/env python3
"""Writes the manual's pages on the commands and on the Python API, from the binary and the source.

Usage: reference.py [--check]. With --check it writes nothing, and fails if a page is out of date.
FLEETFIT_BIN names the binary, which is target/debug/fleetfit by default.
"""

import ast
import copy
import os
import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).parents[2]
BINARY = os.environ.get("FLEETFIT_BIN", ROOT / "target/debug/fleetfit")
PACKAGE = ROOT / "clients/python/src/fleetfit"
NOTICE = "<!-- .ci/manual/reference.py writes this page. Change its source, and run that. -->"

Function = ast.FunctionDef | ast.AsyncFunctionDef


def help_of(*command: str) -> str:
    # The help shows the values of variables, so it gets none.
    text = subprocess.check_output([BINARY, *command, "--help"], env={}, text=True)
    return "\n".join(line.rstrip() for line in text.strip().splitlines())


def commands_page() -> Iterator[str]:
    yield "# Commands"
    yield "This page has the text that `fleetfit --help` and `fleetfit COMMAND --help` print."
    overview = help_of()
    yield f"```text\n{overview}\n```"
    for name in re.findall(r"^  ([a-z]+)  ", overview, re.MULTILINE):
        text = help_of(name)
        yield f"## `fleetfit {name}`\n\n```text\n{text}\n```"
        listed = text.partition("\nCommands:\n")[2].partition("\n\n")[0]
        for inner in re.findall(r"^  (?!help )([a-z-]+)  ", listed, re.MULTILINE):
            yield f"### `fleetfit {name} {inner}`\n\n```text\n{help_of(name, inner)}\n```"


class Library:
    """The classes of the Python package, read without importing it."""

    def __init__(self) -> None:
        self.classes: dict[str, tuple[ast.ClassDef, list[str]]] = {}
        for path in sorted(PACKAGE.rglob("*.py")):
            source = path.read_text()
            for node in ast.parse(source).body:
                if isinstance(node, ast.ClassDef):
                    self.classes[node.name] = (node, source.splitlines())
        self.exported = re.findall(
            r'^    "(\w+)",', (PACKAGE / "__init__.py").read_text(), re.MULTILINE
        )

    def section(self, name: str) -> Iterator[str]:
        node, _ = self.classes[name]
        yield f"## `{name}`"
        yield ast.get_docstring(node) or sys.exit(f"{name} has no docstring")
        members = dict(self.members(name))
        fields = [text for text in members.values() if text.startswith("- ")]
        yield from ["\n".join(fields)] if fields else []
        yield from (text for text in members.values() if text not in fields)

    def members(self, name: str) -> Iterator[tuple[str, str]]:
        """Each public field and method with its text. A private base class's members come first."""
        node, lines = self.classes[name]
        for base in map(ast.unparse, node.bases):
            if base in self.classes and base not in self.exported:
                yield from self.members(base)
        for member in node.body:
            if isinstance(member, Function):
                yield from method(member)
            is_constructor = isinstance(member, Function) and member.name == "__init__"
            for statement in ast.walk(member) if is_constructor else [member]:
                yield from field(statement, lines, "self." if is_constructor else "")


def field(node: ast.AST, lines: list[str], prefix: str) -> Iterator[tuple[str, str]]:
    """A field is described by the comment on its line, or else by the comments above it."""
    if not isinstance(node, ast.Assign | ast.AnnAssign):
        return
    target = node.targets[0] if isinstance(node, ast.Assign) else node.target
    if found := re.fullmatch(re.escape(prefix) + r"([a-z]\w*)", ast.unparse(target)):
        kind = f": {ast.unparse(node.annotation)}" if isinstance(node, ast.AnnAssign) else ""
        comment, above = lines[node.lineno - 1].partition("  # ")[2], node.lineno - 2
        while (line := lines[above].strip()).startswith("#"):
            comment, above = f"{line.lstrip('#: ')} {comment}", above - 1
        yield found[1], f"- `{found[1]}{kind}`" + (f": {comment.strip()}" if comment else "")


def method(node: Function) -> Iterator[tuple[str, str]]:
    decorators, about = set(map(ast.unparse, node.decorator_list)), ast.get_docstring(node)
    if (
        "overload" in decorators
        or node.name.startswith("_")
        and not (about and node.name == "__init__")
    ):
        return
    about = about or sys.exit(f"{node.name} has no docstring")
    returns = ast.unparse(node.returns) if node.returns else "None"
    if "property" in decorators:
        yield node.name, f"- `{node.name}: {returns}`: {' '.join(about.split())}"
        return
    arguments = copy.copy(node.args)
    arguments.args = [it for it in arguments.args if it.arg != "self"]
    word = "async def" if isinstance(node, ast.AsyncFunctionDef) else "def"
    signature = f"{word} {node.name}({ast.unparse(arguments)}) -> {returns}"
    if len(signature) > 80:
        # A comma within a type, as in `Mapping[str, str]`, is not followed by a name and a colon.
        each = re.split(r", (?=\*|\w+:)", ast.unparse(arguments))
        listed = "".join(f"    {it},\n" for it in each)
        signature = f"{word} {node.name}(\n{listed}) -> {returns}"
    yield node.name, f"### `{node.name}`\n\n```python\n{signature}\n```\n\n{about}"


def python_page() -> Iterator[str]:
    yield "# The Python API"
    yield (
        "This page lists every class of the package `fleetfit`. [Client libraries](clients.md) shows how to use them.\n"
        "In a signature, `**options: Unpack[X]` means that the method takes the fields of `X` as keyword arguments.\n"
        "Those lists of arguments are at the end of the page."
    )
    library = Library()
    names = sorted(library.exported, key=lambda it: (it.startswith("Async"), it != "Client", it))
    classes = [text for name in names for text in library.section(name)]
    yield from classes
    for name in sorted(set(re.findall(r"Unpack\[(\w+)]", "".join(classes)))):
        yield from library.section(name)


def main() -> None:
    for name, parts in [("commands", commands_page()), ("python", python_page())]:
        path, text = ROOT / f"docs/reference/{name}.md", "\n\n".join([NOTICE, *parts]) + "\n"
        if sys.argv[1:] != ["--check"]:
            path.write_text(text)
        elif path.read_text() != text:
            sys.exit(f"{path} is out of date; run .ci/manual/reference.py")


if __name__ == "__main__":
    main()
