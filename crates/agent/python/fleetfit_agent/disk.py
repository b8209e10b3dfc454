"""Whether the disk that holds the current directory is full, and whether this job is the reason."""

from __future__ import annotations

import errno
import os

# A disk with less room than this, and less than a fiftieth of its size, counts as full.
LEAST_ROOM = 16 << 20


def is_out_of_room(cause: OSError) -> bool:
    return cause.errno in (errno.ENOSPC, errno.EDQUOT)


def size() -> int:
    disk = os.statvfs(".")
    return disk.f_blocks * disk.f_frsize


def is_full() -> bool:
    disk = os.statvfs(".")
    room = (disk.f_bfree if os.getuid() == 0 else disk.f_bavail) * disk.f_frsize
    return room < min(LEAST_ROOM, size() // 50) or (disk.f_files > 0 and disk.f_favail == 0)


def is_mostly_ours() -> bool:
    """Whether the current directory takes half of the disk. It would then fill any other VM too."""
    taken = files = 0
    for folder, folders, names in os.walk("."):
        for name in folders + names:
            try:
                taken, files = taken + os.lstat(f"{folder}/{name}").st_blocks * 512, files + 1
            except OSError:
                pass
    return taken > size() // 2 or 0 < os.statvfs(".").f_files < 2 * files


def refusal(cause: OSError, wanted: int) -> dict[str, object]:
    """The answer to a request for `wanted` bytes that failed. No other VM of this size could take more than its whole disk."""
    return {"error": str(cause.strerror or cause), "disk_full": is_out_of_room(cause) and wanted < size()}
