"""What needs no real VM. Commands run on this machine."""

import base64
import email
import json
import os
import pty
import signal
import socket
import subprocess
import sys

import pytest
from distributed import Client
from fleetfit import Invalid
from fleetfit.dask import FleetfitCluster
from harness import BINARY, eventually


def test_mistakes_are_125_and_launch_nothing(here):
    for flags, words in [
        ("cpu=1 --no-such-flag", "unexpected argument"),
        ("cpu=1 --copy /no/such/file", "cannot copy /no/such/file"),
        ("cpu=1 --fetch ../up", "within the job's directory"),
        (f"cpu=1 --fetch a --fetch-to {__file__}", "which is a file"),
        ("cpu=1 --copy /etc/passwd --copy /usr/bin/passwd", 'would be "passwd" too'),
        ("cpu=1 --env A-B=1", "no name for a variable"),
        ("cpu=1 memory=512m", "512Mi"),
        ("cpu=99", "largest VM"),
    ]:
        code, _, errors = here.call(flags, "true")
        assert code == 125 and words in errors, errors
    assert here.run("status")["pools"][0]["vms_opened"] == 0


def test_copies_keep_their_places_however_they_are_named(here, tmp_path):
    for name in ("a", "b"):
        (tmp_path / name).mkdir(0o700)
        (tmp_path / name / "f").write_text(name)
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(tmp_path / "a/socket"))
    flags = f"cpu=1 --copy a --copy {tmp_path}/a/f --copy {tmp_path}/b/f --fetch a --fetch-to back"
    assert here.call(flags, "cat", "a/f", "b/f", cwd=tmp_path) == (0, b"ab", "")
    assert (tmp_path / "back/a").stat().st_mode & 0o777 == 0o700


def test_it_runs_on_in_the_background_of_a_terminal(here):
    near, far = pty.openpty()
    script = f"set -m; {BINARY} run cpu=1 -- sleep 1 & wait $!"
    line = ["setsid", "--ctty", "--wait", "bash", "-c", script]
    assert subprocess.run(line, stdin=far, stderr=far, timeout=30, check=False).returncode == 0
    os.close(near)


def test_devices_and_limits_are_the_jobs_own(here, tmp_path):
    assert here.run("place other gpu=1 --wait")
    show = ["sh", "-c", 'echo "[${CUDA_VISIBLE_DEVICES-unset}]"']
    assert here.call("cpu=1", *show)[1] == b"[]\n"
    assert here.call("cpu=250m memory=1Gi gpu=0.5", *show)[1] == b"[1]\n"
    unit = (tmp_path / "last-unit").read_text()
    assert "CPUQuota=25%" in unit and "MemoryMax=1073741824" in unit


def test_a_lost_vm_is_125_or_with_retries_the_same_input_goes_to_another(here):
    for flags, expected in [("cpu=1", (125, b"")), ("cpu=1 --retries 1", (0, b"one\ntwo\n"))]:
        run = here.spawn(flags, "cat")
        run.stdin.write(b"one\n")
        assert run.stdout.readline() == b"one\n"
        assert here.run(f"close {here.run('vms')['vms'][0]['vm_id']} --force")
        assert any(b"was lost" in line for line in run.stderr)
        output, _ = run.communicate(b"two\n", timeout=30)
        assert (run.returncode, output) == expected
        eventually(here.is_empty)


def test_it_queues_at_a_limit_and_ctrl_c_there_releases_the_job(here):
    settings = here.folder / "fleetfit.toml"
    settings.write_text(settings.read_text() + "max_vms = 1")
    assert here.start().run("place first cpu=4 --wait")
    assert here.call("cpu=1 --no-queue", "true")[0] == 125
    given_up, kept = here.spawn("cpu=1", "true"), here.spawn("cpu=1", "echo", "ran")
    assert b"queued" in given_up.stderr.readline()
    given_up.send_signal(signal.SIGINT)
    assert (given_up.wait(30), len(here.jobs())) == (130, 2)
    here.run("release first")
    assert kept.communicate(timeout=30)[0] == b"ran\n"


def test_a_reader_that_stalls_or_leaves_is_no_dead_caller(here):
    run = here.spawn("cpu=1 --lease 2s", "head", "-c", "20M", "/dev/zero")
    with pytest.raises(subprocess.TimeoutExpired):
        run.wait(4)
    output, errors = run.communicate()
    assert (errors, len(output), run.returncode) == (b"", 20 << 20, 0)
    run = here.spawn("cpu=1", "yes")
    assert run.stdout.readline() == b"y\n"
    run.stdout.close()
    assert run.wait(30) == 141


def test_a_launch_has_the_operators_user_data_and_no_secret_is_kept(here, tmp_path):
    (tmp_path / "mine").write_text("#cloud-config\npackages: [é]\n", "utf-8-sig")
    settings = here.folder / "fleetfit.toml"
    settings.write_text(settings.read_text() + "ssh.user_data_file = '../mine'")
    vm_id = here.start().run("place a cpu=1 --wait")["job"]["vm_id"]
    message = email.message_from_string(
        json.loads((here.folder / "vms" / vm_id).read_text())["user_data"]
    )
    mine, keys, script = (part.get_payload(decode=True).decode() for part in message.get_payload())
    assert mine == "#cloud-config\npackages: [é]\n" and f'principals="{vm_id}"' in script

    assert here.call("cpu=1", "true")[0] == 0
    subprocess.run([BINARY, "backup", here.folder / "b", f"--endpoint={here.address}"], check=True)
    host_key = json.loads(keys.split("\n", 1)[1])["ssh_keys"]["ed25519_private"].splitlines()[3]
    secret = (tmp_path / "secret").read_bytes()
    files = [it for it in here.folder.rglob("*") if it.is_file() and it.parent.name != "vms"]
    for kept in (file.read_bytes() for file in files):
        assert not any(it in kept for it in (secret, base64.b64encode(secret), host_key.encode()))


def test_dask_scales_adapts_and_leaves_nothing(here):
    options = {"host": "127.0.0.1", "python": sys.executable, "memory": "1Gi"}
    with pytest.raises(Invalid, match="no pool"):
        FleetfitCluster(pool="none", **options)
    with FleetfitCluster(2, **options) as cluster, Client(cluster) as client:
        client.wait_for_workers(2, timeout=60)
        ids = client.run(os.getenv, "FLEETFIT_JOB_ID").values()
        assert sorted(ids) == sorted(here.jobs())
        assert sum(client.gather(client.map(abs, range(-100, 0)))) == 5050
        cluster.scale(0)
        eventually(here.is_empty)

        cluster.adapt(minimum=0, maximum=2, interval="200ms")
        assert client.submit(pow, 2, 10).result(timeout=60) == 1024
        eventually(here.is_empty)
        cluster.adapt(minimum=1)
        client.wait_for_workers(1, timeout=60)
    assert here.jobs() == []
    eventually(here.is_empty)


def test_snakemake_passes_a_rules_needs_and_a_cancelled_workflow_leaves_nothing(here, tmp_path):
    (tmp_path / "Snakefile").write_text(
        "rule slow:\n output: 'a'\n threads: 3\n resources: mem='1GB', gpu=1, runtime='2h'\n"
        " shell: 'sleep 600'\n"
    )
    # A shell's background job ignores SIGINT, and Snakemake would inherit that.
    line = ["env", "--default-signal=INT", "snakemake", "--executor=fleetfit", "--jobs=1"]
    with subprocess.Popen(line, cwd=tmp_path) as run:
        try:
            job = eventually(lambda: here.run("jobs")["jobs"], 60)[0]
        finally:
            run.send_signal(signal.SIGINT)
        run.wait(60)
    assert job["resources"] == {"cpu": "3", "gpu": "1", "memory": "1000000000"}
    assert (job["labels"]["class"], job["expected_duration"]) == ("slow", "7200s")
    assert here.jobs() == []
