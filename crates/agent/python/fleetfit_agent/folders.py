"""Each job's folder, under ~/.fleetfit. It holds `work`, where the command runs, and `tmp`."""

from __future__ import annotations

import _socket
import os
import time

from . import containers

SOCKET = "socket"  # the supervisor listens here for as long as it lives
CONTAINER = "container"  # an empty file that says that podman has a container to remove
# A folder with no socket may be one that is being made or removed, for up to this many seconds.
UNSETTLED = 60
# Programs put Unix sockets in TMPDIR, and the whole path of one must fit in 107 bytes.
LONGEST_TMPDIR = 60


def path_of(name: str) -> str:
    return os.path.expanduser(f"~/.fleetfit/{name}")


def create(name: str, is_container: bool) -> _socket.socket:
    """Makes the folder and enters it. Returns the socket on which logins are announced."""
    try:
        os.mkdir(path_of(""), 0o700)
    except FileExistsError:
        pass
    os.mkdir(path_of(name))
    os.chdir(path_of(name))
    listener = _socket.socket(_socket.AF_UNIX, _socket.SOCK_DGRAM)
    listener.bind(SOCKET)
    os.mkdir("work")
    os.mkdir("tmp")
    if is_container:
        os.chmod("tmp", 0o1777)  # an image may run as any user
        open(CONTAINER, "w").close()
    return listener


def tmpdir(name: str) -> str:
    """A path to the job's `tmp`. Where the real one is too long, this is a link in /tmp."""
    real, short = path_of(name) + "/tmp", f"/tmp/{name}"
    if len(os.fsencode(real)) <= LONGEST_TMPDIR:
        return real
    try:
        os.symlink(real, short)
    except OSError:
        is_ours = os.path.islink(short) and os.lstat(short).st_uid == os.getuid()
        return short if is_ours else real
    return short


def remove(name: str) -> None:
    """Removes all that a job has left. Another process may be doing the same."""
    os.chdir(path_of(""))
    if os.path.exists(f"{name}/{CONTAINER}"):
        containers.remove(name)
    try:
        os.unlink(f"/tmp/{name}")
    except OSError:
        pass
    try:
        for file in os.listdir(name):
            (os.rmdir if file in ("work", "tmp") else os.unlink)(f"{name}/{file}")
        os.rmdir(name)
    except OSError:
        # A command can leave folders that are read-only, and a container files of other users.
        rm = f"rm -rf {name}"
        os.system(f"{{ {rm} || {{ chmod -R u+rwX {name}; {rm}; }} || podman unshare {rm}; }} >/dev/null 2>&1")


def sweep() -> None:
    """Removes the folders of jobs whose supervisors are dead, as after a kill or a reboot.

    A task's folder has a longer prefix, and stays until the daemon has its results.
    """
    try:
        os.chdir(path_of(""))
    except FileNotFoundError:
        return
    for name in os.listdir("."):
        if name.startswith("fleetfit-") and name[9:].isalnum() and _is_abandoned(name):
            remove(name)


def sweep_links() -> None:
    """Removes the links that `tmpdir` made for folders that are gone, as after a local VM was stopped."""
    try:
        for link in (f"/tmp/{it}" for it in os.listdir("/tmp") if it.startswith("fleetfit-task-")):
            if os.path.islink(link) and os.lstat(link).st_uid == os.getuid() and not os.path.exists(link):
                os.unlink(link)
    except OSError:
        pass


def tell(name: str, message: bytes = b"") -> bool:
    """Sends a job's supervisor the message, if there is one. Returns whether the supervisor lives."""
    probe = _socket.socket(_socket.AF_UNIX, _socket.SOCK_DGRAM)
    try:
        probe.setblocking(False)
        probe.connect(f"{name}/{SOCKET}")
        if message:
            probe.send(message)
    except (ConnectionError, FileNotFoundError):
        return False
    except BlockingIOError:
        pass  # It has many such messages waiting already.
    finally:
        probe.close()
    return True


def _is_abandoned(name: str) -> bool:
    try:
        is_settled = os.path.lexists(f"{name}/{SOCKET}") or time.time() - os.stat(name).st_mtime > UNSETTLED
        return is_settled and not tell(name)
    except OSError:
        return False
