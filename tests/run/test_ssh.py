"""How ssh, systemd, podman and cloud-init are asked, through stand-ins. `test_guest.py` has the real ones."""

import base64
import email
import itertools
import json
import os
import subprocess

from harness import BINARY


def test_the_unit_and_the_container_have_the_jobs_limits(over_ssh, tmp_path, monkeypatch):
    (tmp_path / "podman").write_text('#!/bin/sh\necho "$@"\n')
    (tmp_path / "podman").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    words = over_ssh.call("cpu=250m memory=1Gi --image box", "true")[1].split()
    assert {b"--shm-size=1073741824", b"OMP_NUM_THREADS=1", b"TMPDIR=/tmp/job"} <= set(words)
    unit = (tmp_path / "last-unit").read_text()
    assert "CPUQuota=25%" in unit and "CPUWeight=10 " in unit and "MemoryMax=1073741824" in unit


def test_a_first_boot_is_waited_for_calmly_and_with_growing_pauses(over_ssh, tmp_path):
    (tmp_path / "refusals").write_text("\n" * 2)
    code, output, errors = over_ssh.call("cpu=1", "echo", "ran")
    assert (code, output) == (0, b"ran\n") and "setting itself up" in errors
    assert "denied" not in errors
    logins = map(float, (tmp_path / "logins").read_text().split())
    first, second = (after - before for before, after in itertools.pairwise(logins))
    assert first >= 2 and second >= 4


def test_a_connection_that_times_out_is_put_down_to_a_firewall_at_once(
    over_ssh, tmp_path, monkeypatch
):
    timed_out = 'case "$*" in *-G*) exit 0; esac; echo "ssh: Connection timed out" >&2; exit 255'
    (tmp_path / "ssh").write_text(f"#!/bin/sh\n{timed_out}")
    (tmp_path / "ssh").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    with over_ssh.spawn("cpu=1", "true") as run:
        assert b"security group" in next(line for line in run.stderr if b"timed out" in line)
        run.terminate()


def test_a_launch_has_the_operators_user_data_and_no_secret_is_kept(over_ssh, tmp_path):
    (tmp_path / "mine").write_text("#cloud-config\npackages: [é]\n", "utf-8-sig")
    over_ssh.add_settings("ssh.user_data_file = '../mine'")
    vm_id = over_ssh.run("place a cpu=1 --wait")["job"]["vm_id"]
    message = email.message_from_string(
        json.loads((over_ssh.folder / "vms" / vm_id).read_text())["user_data"]
    )
    mine, keys, script = (part.get_payload(decode=True).decode() for part in message.get_payload())
    assert mine == "#cloud-config\npackages: [é]\n" and f'principals="{vm_id}"' in script

    assert over_ssh.call("cpu=1", "true")[0] == 0
    subprocess.run(
        [BINARY, "backup", over_ssh.folder / "b", f"--endpoint={over_ssh.address}"], check=True
    )
    host_key = json.loads(keys.split("\n", 1)[1])["ssh_keys"]["ed25519_private"].splitlines()[3]
    secret = (tmp_path / "secret").read_bytes()
    files = [it for it in over_ssh.folder.rglob("*") if it.is_file() and it.parent.name != "vms"]
    for kept in (file.read_bytes() for file in files):
        assert not any(it in kept for it in (secret, base64.b64encode(secret), host_key.encode()))
