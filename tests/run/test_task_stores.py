"""Tasks with replicas on etcd, and with their files in a bucket of moto's on loopback."""

import json
import os
import signal
import threading
from pathlib import Path
from urllib.request import urlopen

import pytest
from harness import eventually, new_etcd

POOL = "auth.allow_unauthenticated = true\npools.default = { max_vms = 1, provider = { kind = 'local', dir = '../vms' } }\n"


@pytest.fixture
def daemons(tmp_path, monkeypatch, fleet_class):
    """Starts a daemon with these settings."""
    started = []

    def start(settings):
        started.append(fleet_class(tmp_path / f"daemon-{len(started)}", POOL + settings).start())
        return started[-1]

    monkeypatch.chdir(tmp_path)
    yield start
    started[-1].run("shutdown default --force --wait --timeout=3s")
    for daemon in started:
        daemon.kill()


def test_an_array_of_1000_survives_a_failover_and_each_index_runs_once(daemons, s3, tmp_path):
    Path("key").write_text("0123456789abcdef" * 2)
    Path("data").write_text("copied")
    starts = tmp_path / "starts"
    with new_etcd(tmp_path) as etcd:
        settings = f"{etcd}tasks = {{ store = 's3://results/a/b', endpoint = '{s3}', secret_file = '../key' }}"
        leader = daemons(settings)
        eventually(lambda: "leading" in (leader.folder / "log").read_text())
        standby = daemons(settings)
        script = f"echo $FLEETFIT_INDEX >>{starts}; echo $FLEETFIT_INDEX $(cat data) $KEY >out"
        eventually(lambda: standby.run("status"))
        standby.submit(
            "cpu=0.25 --name a --array 0-999 --copy data --fetch out --secret KEY=opened", script
        )
        codes = []
        waiter = threading.Thread(target=lambda: codes.append(standby.wait("a")))
        waiter.start()
        eventually(lambda: starts.exists() and len(starts.read_text().split()) > 300, 300)
        leader.kill()
        assert len(starts.read_text().split()) < 1000
        waiter.join()
        assert codes == [0] and sorted(map(int, starts.read_text().split())) == list(range(1000))
        assert {len(task["attempts"]) for task in standby.run("tasks a")["tasks"]} == {1}
        assert standby.typed("fetch a --to results") == (0, "", "")
        assert all(
            Path(f"results/a.{n}/out").read_text() == f"{n} copied opened\n" for n in range(1000)
        )
        assert standby.run("forget a")
        eventually(lambda: b"<Key>" not in urlopen(f"{s3}/results?list-type=2").read())
        standby.run("shutdown default --force --wait")


def test_replicas_refuse_tasks_without_a_shared_store_and_secrets_without_a_shared_key(
    daemons, tmp_path
):
    with new_etcd(tmp_path) as etcd:
        replica = daemons(etcd)
        eventually(lambda: replica.run("status"))
        assert "tasks.store" in replica.typed("submit cpu=1", "true")[2]
        assert "tasks.secret_file" in replica.typed("submit cpu=1 --secret A=1", "true")[2]


def test_a_bucket_that_is_missing_refuses_a_task_at_once(daemons, s3):
    daemon = daemons(f"tasks = {{ store = 's3://missing', endpoint = '{s3}' }}")
    code, _, errors = daemon.typed("submit cpu=1", "true")
    assert code == 4 and "s3://missing" in errors and "NoSuchBucket" in errors, errors


def test_a_bucket_that_hangs_holds_no_vm_and_its_readers_wait_for_it(daemons, moto):
    url, server = moto
    daemon = daemons(
        f"tasks = {{ store = 's3://results', endpoint = '{url}', store_timeout = '1s' }}"
    )
    stored = daemon.submit("cpu=1", "echo stored")
    assert daemon.wait(stored) == 0
    server.send_signal(signal.SIGSTOP)
    logs = []
    reader = threading.Thread(target=lambda: logs.append(daemon.typed(f"logs {stored}")))
    reader.start()
    task = daemon.submit("cpu=1 --fetch out", "touch out")
    eventually(lambda: daemon.task(task)["state"] == "TASK_STATE_FAILED" and daemon.is_empty())
    assert "its outputs are lost" in daemon.task(task)["reason"]
    server.send_signal(signal.SIGCONT)
    reader.join()
    assert logs == [(0, "stored\n", "")]


def test_a_google_bucket_keeps_inputs_logs_and_outputs(daemons, s3, google_login):
    """moto stands in for Google's XML API, which has the same calls as S3 for all that we use."""
    user = {"type": "authorized_user", "client_id": "a", "client_secret": "b", "refresh_token": "c"}
    Path("user.json").write_text(json.dumps({**user, "token_uri": google_login}))
    daemon = daemons(
        f"tasks = {{ store = 'gs://results/a', endpoint = '{s3}', credentials_file = '../user.json' }}"
    )
    data = os.urandom(9 << 20)
    Path("data").write_bytes(data)
    task = daemon.submit("cpu=1 --copy data --fetch out", "mv data out; echo moved")
    assert daemon.wait(task) == 0 and daemon.typed(f"logs {task}")[1] == "moved\n"
    assert daemon.typed(f"fetch {task}")[0] == 0 and Path("out").read_bytes() == data
    assert b"<Key>" in urlopen(f"{s3}/results?list-type=2&prefix=a/").read()
    assert daemon.run(f"forget {task}")
    eventually(lambda: b"<Key>" not in urlopen(f"{s3}/results?list-type=2").read())
