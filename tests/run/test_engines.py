"""Real workflow engines, with the settings of the guide. Those that take `fleet` use the real guest."""

import json
import os
import subprocess
import time
from pathlib import Path

import pytest
from harness import eventually

from tes_rig import BUILD_IMAGES, Api, check_isolation, from_guide, shell

WORKFLOW = Path(__file__).with_name("count.wdl")
SMALL = "cpu=1 memory=256Mi"
OUTPUTS = {
    "count.said": ["split a bb", "split ccc", "split dddd e ff"],
    "count.joined": "a,bb,ccc,dddd,e,ff,",
}


@pytest.fixture(scope="module")
def guest(fleet):
    check_isolation()
    assert fleet.call(SMALL, "sh", "-c", BUILD_IMAGES.read_text())[0] == 0
    return Api(fleet)


@pytest.fixture
def work(tmp_path_factory):
    return tmp_path_factory.getbasetemp() / "work"


def test_cromwell_in_the_guest_across_a_restart_of_the_daemon(guest, work, tmp_path):
    fleet, origin = guest.daemon, guest.origin
    settings = from_guide("cromwell.conf").replace("http://127.0.0.1:9151", origin)
    (tmp_path / "cromwell.conf").write_text(settings.replace("/data/work", str(work)))
    line = ["cromwell", "-Dconfig.file=cromwell.conf", "run", WORKFLOW, "-m", "result.json"]
    env = os.environ | {"TES_TOKEN": "any"}
    with (
        (tmp_path / "log").open("w") as log,
        subprocess.Popen(line, cwd=tmp_path, env=env, stdout=log, stderr=log) as cromwell,
    ):
        try:
            eventually(lambda: len(guest.call("/tasks?state=RUNNING")[1]["tasks"]) == 2, 300)
            fleet.kill()
            time.sleep(10)  # several of Cromwell's polls
            fleet.start(fleet.address, origin.removeprefix("http://"))
            assert cromwell.wait(600) == 0, (tmp_path / "log").read_text()[-4000:]
        finally:
            cromwell.terminate()
    assert json.loads((tmp_path / "result.json").read_text())["outputs"] == OUTPUTS
    tasks = guest.call("/tasks?view=BASIC")[1]["tasks"]
    assert [it["state"] for it in tasks] == ["COMPLETE"] * 4
    assert (
        len(
            {
                (it["logs"][0]["metadata"]["vm_id"], it["logs"][0]["metadata"]["attempts"])
                for it in tasks
            }
        )
        == 1
    )
    classes = [fleet.task(it["id"])["labels"]["class"] for it in tasks]
    assert classes == ["count.split"] * 3 + ["count.gather"] and fleet.jobs() == []
    left = "ls ~/.fleetfit | grep -v -e session -e $(basename ${PWD%/*}); podman ps -aq"
    eventually(lambda: fleet.call(SMALL, "sh", "-c", left)[1] == b"", 60)


def test_a_container_of_another_user_in_the_guest_leaves_files_that_can_be_delivered(guest, work):
    private = shell("umask 077; mkdir /o/dir; cat /i >/o/dir/a; echo b >/tmp/b")
    guest.run(
        private | {"image": "tools-as-user"},
        shell("cat /usr/share/shipped >/usr/c"),
        inputs=[{"path": "/i", "content": "a\n"}],
        outputs=[{"path": it, "url": f"{work}{it}"} for it in ("/o/dir", "/tmp/b", "/usr/c")],
        resources={"ram_gb": 0.25},
    )
    assert [(work / it).read_text() for it in ("o/dir/a", "tmp/b", "usr/c")] == [
        "a\n",
        "b\n",
        "shipped\n",
    ]
    log = guest.run(
        shell("dd if=/dev/zero of=/dev/null bs=900M count=1"),
        resources={"ram_gb": 0.25},
        state="EXECUTOR_ERROR",
    )
    assert log["logs"][0]["exit_code"] == 137 and "memory" in log["system_logs"][0]


def test_sprocket_runs_a_scatter(api):
    settings = from_guide("sprocket.toml").replace("http://127.0.0.1:9151", api.origin)
    Path("sprocket.toml").write_text(settings.replace("s3://genomes", f"file://{Path.cwd()}"))
    line = ["sprocket", "run", "--entrypoint=squares", WORKFLOW.with_name("squares.wdl")]
    done = subprocess.run(line, stdout=subprocess.PIPE, check=True, timeout=120)
    assert json.loads(done.stdout) == {"squares.sum": 14}
    classes = [it["labels"]["class"] for it in api.daemon.run("tasks")["tasks"]]
    assert classes == ["square"] * 4 + ["add"]
