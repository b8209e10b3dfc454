#!/usr/bin/env python3
"""Fails if the working tree would break a program that was written against a release.

It compares the .proto file, the Python package and every Rust crate with each release. It needs git's
history, protoc, and buf, griffe and cargo-semver-checks, all of which `.ci/run compatibility` installs.
docs/reference/compatibility.md says what is promised.
"""

import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import griffe

# The commit of each release, oldest first.
RELEASES = ["cac5a28", "2cf46a9"]
# The second release broke the first in the ways that `excused.txt` lists. No other break is excused.
BROKEN, BROKEN_BY = RELEASES[:2]

ROOT = Path(__file__).resolve().parents[2]
WORK = ROOT / "target/compatibility"
EXCUSED = Path(__file__).with_name("excused.txt")
PROTO = "proto/fleetfit/v1/fleetfit.proto"


def git(*arguments: str) -> bytes:
    return subprocess.run(["git", *arguments], cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout


def export(release: str | None) -> Path:
    """Copies a release, or else the working tree, to a folder, and writes its crates' interfaces beside them."""
    tree = WORK / (release or "working-tree")
    if release and (tree / "interfaces").is_dir():
        return tree
    shutil.rmtree(tree, ignore_errors=True)
    tree.mkdir(parents=True)
    if release:
        archive = git("archive", release)
    else:
        names = git("ls-files", "-z", "--cached", "--others", "--exclude-standard")
        pack = ["tar", "--create", "--null", "--ignore-failed-read", "--files-from=-"]
        archive = subprocess.run(
            pack, cwd=ROOT, input=names, check=True, capture_output=True
        ).stdout
    # All trees share one target folder, so that their dependencies are compiled once. Cargo tells
    # their own crates apart only by the times of the files, so those must be new.
    subprocess.run(["tar", "--extract", "--touch"], cwd=tree, input=archive, check=True)
    shutil.copy(ROOT / "Cargo.lock", tree)
    shutil.rmtree(WORK / "build/doc", ignore_errors=True)
    # These are the flags with which cargo-semver-checks would run rustdoc itself.
    flags = (
        "-Z unstable-options --document-private-items --document-hidden-items --output-format=json"
    )
    subprocess.run(
        ["cargo", "doc", "--quiet", "--workspace", "--lib", "--no-deps", "--all-features"],
        cwd=tree,
        env=os.environ
        | {"RUSTC_BOOTSTRAP": "1", "RUSTDOCFLAGS": f"{flags} --cap-lints=allow"}
        | {"CARGO_TARGET_DIR": str(WORK / "build")},
        check=True,
    )
    (WORK / "build/doc").rename(tree / "interfaces")
    return tree


def proto_breaks(old: Path, new: Path) -> Iterator[str]:
    command = ["buf", "breaking", "--against", str(old)]
    result = subprocess.run(command, cwd=new, capture_output=True, text=True, check=False)
    if result.returncode != 0:
        yield from (
            f"proto: {line}"
            for line in (result.stdout + result.stderr or "buf failed").splitlines()
        )


def python_breaks(old: Path, new: Path) -> Iterator[str]:
    source = "clients/python/src"
    for package in sorted(path.parent.name for path in (old / source).glob("*/__init__.py")):
        was, now = (
            griffe.load(package, search_paths=[tree / source], allow_inspection=False)
            for tree in (old, new)
        )
        for change in griffe.find_breaking_changes(was, now):
            yield f"python: {change.obj.path}: {change.kind.value}"


def rust_breaks(old: Path, new: Path) -> Iterator[str]:
    interfaces = sorted((old / "interfaces").glob("*.json"))
    if not interfaces:
        sys.exit(f"rustdoc wrote nothing for {old.name}")
    for was in interfaces:
        now = new / "interfaces" / was.name
        if not now.exists():
            yield f"{was.stem}: the crate is gone"
            continue
        command = ["cargo", "semver-checks", "--color=never", "--release-type=minor"]
        command += [f"--baseline-rustdoc={was}", f"--current-rustdoc={now}"]
        result = subprocess.run(command, capture_output=True, text=True, check=False)
        failures = re.findall(
            r"^--- failure (\w+):.*?^Failed in:\n(.*?)(?:\n\n|\Z)",
            result.stdout,
            re.MULTILINE | re.DOTALL,
        )
        if result.returncode != 0 and not failures:
            sys.exit(f"cargo-semver-checks failed on {was.stem}:\n{result.stdout}{result.stderr}")
        for lint, items in failures:
            for item in items.splitlines():
                # The place in the source is left out, so that a break keeps its name when code moves.
                yield f"{was.stem}: {lint}: " + re.sub(
                    r",? (previously )?(in|at) (file )?\S+:\d+", "", item.strip()
                )


def breaks(old: Path, new: Path) -> set[str]:
    return {*proto_breaks(old, new), *python_breaks(old, new), *rust_breaks(old, new)}


def problems() -> Iterator[str]:
    if (ROOT / "crates/proto/released" / PROTO.removeprefix("proto/")).read_bytes() != git(
        "show", f"{BROKEN_BY}:{PROTO}"
    ):
        yield f"crates/proto/released must stay as {BROKEN_BY} has it; change proto/ instead"
    trees = {release: export(release) for release in RELEASES}
    excused = {
        line for line in EXCUSED.read_text().splitlines() if line and not line.startswith("#")
    }
    for line in sorted(excused - breaks(trees[BROKEN], trees[BROKEN_BY])):
        yield f"{EXCUSED.name} may list only breaks that {BROKEN_BY} already had, and this is none: {line}"
    working_tree = export(None)
    for release, tree in trees.items():
        for line in sorted(breaks(tree, working_tree) - (excused if release == BROKEN else set())):
            yield f"this breaks programs of {release}: {line}"


if __name__ == "__main__":
    found = list(problems())
    print("\n".join(found) or f"Programs written against {' and '.join(RELEASES)} still work.")
    sys.exit(1 if found else 0)
