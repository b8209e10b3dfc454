"""What is packed, and what is swept up."""

import io
import os
import subprocess
import tarfile

import pytest
from fleetfit_agent import folders
from fleetfit_agent.archives import Packer


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)


def packed(script, *wanted, is_container=False):
    """Each file's contents or each link's text by name, and the problems."""
    os.mkdir("work")
    os.chdir("work")
    subprocess.run(["sh", "-ec", f"mkdir out; printf 1 >data; {script}"], check=True)
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        problems = Packer(archive, set(wanted), is_container).pack()
    with tarfile.open(fileobj=io.BytesIO(buffer.getvalue())) as archive:
        files = (it for it in archive if not it.isdir())
        return [(it.name, it.linkname or archive.extractfile(it).read()) for it in files], problems


def test_a_link_into_a_containers_directory_is_followed():
    script = "ln -s /work/data out/a; ln -s a out/b"
    assert packed(script, "out", is_container=True) == ([("out/a", b"1"), ("out/b", "a")], [])


def test_paths_that_overlap_are_packed_once_and_pipes_not_at_all():
    assert packed("mkfifo out/pipe; cp data out/a", "out", "out/a") == ([("out/a", b"1")], [])


def test_links_that_lead_round_in_a_circle_are_named_and_end():
    script = "mkdir a b; ln -s ../a out/in; ln -s ../b a/on; ln -s ../a b/back; ln -s me out/me"
    files, problems = packed(script, "out", "missing")
    assert files == [("out/me", "me")]
    assert [it.split(":")[0] for it in problems] == [
        "cannot fetch missing",
        "cannot fetch out/in/on/back",
    ]


def test_only_the_folders_of_dead_supervisors_are_swept_up():
    live = folders.create("fleetfit-live", False)
    folders.create("fleetfit-dead", False).close()
    os.makedirs("work/locked/in", 0o500)
    for name in ("fleetfit-new", "fleetfit-old", "other"):
        os.mkdir(folders.path_of(name))
    for name in ("fleetfit-live", "fleetfit-old", "other"):
        os.utime(folders.path_of(name), (0, 0))
    folders.sweep()
    assert sorted(os.listdir(folders.path_of(""))) == ["fleetfit-live", "fleetfit-new", "other"]
    live.close()
