"""Packs the files to copy into a tar archive, by the same rules as `fleetfit submit`."""

import contextlib
import hashlib
import os
import tarfile
import tempfile
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path, PurePath
from typing import IO

from .._errors import Invalid
from .._options import read_text

# The usual names of the secrets and data that `fleetfit init` and `fleetfit serve` write.
_USUAL_NAMES = {"ssh.secret", "fleetfit.token", "fleetfit-data"}
_SECRET_BYTES = range(16, (16 << 10) + 1)
_MOST_SEARCHED_BYTES = 16 << 20


class Inputs:
    """The archive of a task's input files.

    `private` has the paths of the fleet's secrets and data. Those are left out of any copied
    folder, and so is any file that contains `token` or one of the secrets.
    """

    def __init__(self, exclude: Sequence[str], private: Sequence[str], token: str | None) -> None:
        self.archive: IO[bytes] = tempfile.TemporaryFile()  # noqa: SIM115 - its user closes it
        self.notes: list[str] = []
        self._digest, self._exclude = hashlib.sha256(), exclude
        self._sent: dict[PurePath, Path] = {}
        self._private = {Path(it).resolve() for it in private}
        texts = [token or "", *map(_small_text, self._private)]
        secrets = [it.strip() for it in texts if len(it.strip()) in _SECRET_BYTES]
        self._secrets = [
            it.encode(how) for it in secrets for how in ("utf-8", "utf-16-le", "utf-16-be")
        ]

    def pack(self, paths: Sequence[str]) -> str:
        """Packs the paths, and returns a fingerprint of their names, contents and permissions.

        The fingerprint ignores the files' times, so that a repeated submission matches.
        """
        try:
            with tarfile.open(
                fileobj=self.archive, mode="w", format=tarfile.GNU_FORMAT
            ) as self._tar:
                for path in map(Path, paths):
                    real, whole = path.resolve(strict=True), Path(os.path.abspath(path))
                    is_within = whole.is_relative_to(Path.cwd())
                    name = whole.relative_to(Path.cwd()) if is_within else PurePath(whole.name)
                    self._add(name, real, (name, real), ())
        except OSError as cause:
            raise Invalid(
                f"cannot copy {cause.filename or 'the files'}: {cause.strerror or cause}"
            ) from None
        self.archive.flush()
        return self._digest.hexdigest()

    def _add(
        self, name: PurePath, path: Path, root: tuple[PurePath, Path], above: tuple[Path, ...]
    ) -> None:
        if path.is_symlink():
            path = self._link_or_target(name, path, root, above)
        if self._sent.setdefault(name, path) != path:
            raise Invalid(f"cannot copy {path}: {self._sent[name]} would be {str(name)!r} too")
        if not (path.is_symlink() or path.is_dir() or path.is_file()):
            return  # A socket or a device means nothing on another machine.
        self._tar.inodes.clear()  # type: ignore[attr-defined]
        entry = self._tar.gettarinfo(path, str(name))
        entry.mtime = max(0, entry.mtime)
        self._digest.update(repr((entry.name, entry.mode, entry.linkname)).encode())
        with path.open("rb") if entry.isfile() else contextlib.nullcontext() as file:
            self._tar.addfile(entry, file)
            if file:
                file.seek(0)
                self._digest.update(hashlib.file_digest(file, "sha256").digest())
        for inner in sorted(path.iterdir()) if entry.isdir() else []:
            if self._is_excluded(name / inner.name, root[0], inner.is_dir()):
                continue
            if not inner.is_symlink() and self._is_private(inner):
                self.notes.append(
                    f"{name / inner.name} is not copied, as it is the fleet's own or holds a secret of it"
                )
            else:
                self._add(name / inner.name, inner, root, (*above, path))

    def _link_or_target(
        self, name: PurePath, link: Path, root: tuple[PurePath, Path], above: tuple[Path, ...]
    ) -> Path:
        """Returns what to pack for a symbolic link: the link itself, or its target.

        A link within the copied folder stays a link. A link to elsewhere in the working directory
        is followed.
        """
        text, target = link.readlink(), Path(os.path.realpath(link))
        places = [root, (PurePath(), Path.cwd().resolve())]
        place = next(
            (it for it in places if target.is_relative_to(it[1]) and target.exists()), None
        )
        if place and not any(
            self._is_private(it)
            or self._is_excluded(place[0] / it.relative_to(place[1]), root[0], it.is_dir())
            for it in [target, *target.parents]
            if it.is_relative_to(place[1]) and it != place[1]
        ):
            sent_as = root[0] / target.relative_to(place[1])
            if place is root and os.path.normpath(name.parent / text) == str(sent_as):
                return link
            if not any(folder.is_relative_to(target) for folder in above):
                return target
        self.notes.append(f"{name} links to {text}, which is not copied")
        return link

    def _is_excluded(self, name: PurePath, root: PurePath, is_folder: bool) -> bool:
        paths = [name, *([name.relative_to(root)] if name.is_relative_to(root) else [])]
        for pattern in (it for it in self._exclude if is_folder or not it.endswith("/")):
            parts = PurePath(pattern.strip("/")).parts
            candidates = (
                [it.parts for it in paths] if "/" in pattern.rstrip("/") else [name.parts[-1:]]
            )
            if any(_matches(parts, it) for it in candidates):
                return True
        return False

    def _is_private(self, path: Path) -> bool:
        if path.name in _USUAL_NAMES or path in self._private:
            return True
        if not (self._secrets and path.is_file() and path.stat().st_size <= _MOST_SEARCHED_BYTES):
            return False
        contents = path.read_bytes()
        return any(secret in contents for secret in self._secrets)


def _matches(pattern: Sequence[str], parts: Sequence[str]) -> bool:
    if pattern and pattern[0] == "**":
        return any(_matches(pattern[1:], parts[at:]) for at in range(len(parts) + 1))
    if not (pattern and parts):
        return not (pattern or parts)
    return fnmatchcase(parts[0], pattern[0]) and _matches(pattern[1:], parts[1:])


def _small_text(path: Path) -> str:
    with contextlib.suppress(OSError, Invalid):
        if path.is_file() and path.stat().st_size in _SECRET_BYTES:
            return read_text(path)
    return ""
