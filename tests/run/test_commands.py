"""`fleetfit run` on a local pool: its flags, its streams, and the place that it gives a command."""

import os
import pty
import signal
import subprocess
from pathlib import Path

import pytest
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
        ("cpu=1 --on-drain KILL", "use one of"),
        ("cpu=1 --exclude [", "cannot exclude"),
        ("cpu=1 --copy-list nothing", "cannot read the list nothing"),
        ("cpu=99", "largest VM"),
    ]:
        code, _, errors = here.call(flags, "true")
        assert code == 125 and words in errors, errors
    assert here.run("status")["pools"][0]["vms_opened"] == 0


def test_it_runs_on_in_the_background_of_a_terminal(here):
    near, far = pty.openpty()
    script = f"set -m; {BINARY} run cpu=1 -- sleep 1 & wait $!"
    line = ["setsid", "--ctty", "--wait", "bash", "-c", script]
    assert subprocess.run(line, stdin=far, stderr=far, timeout=30, check=False).returncode == 0
    os.close(near)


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
    assert here.add_settings("max_vms = 1").run("place first cpu=4 --wait")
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


def test_a_command_is_told_its_share_unless_its_caller_says_otherwise(here):
    show = "echo $OMP_NUM_THREADS $MKL_NUM_THREADS $OPENBLAS_NUM_THREADS [${CUDA_VISIBLE_DEVICES-unset}]"
    assert here.run("place other gpu=1 --wait")
    for flags, expected in [
        ("cpu=250m gpu=0.5", b"1 1 1 [1]\n"),
        ("cpu=2.5", b"3 3 3 []\n"),
        ("cpu=4 --env MKL_NUM_THREADS=2", b"4 2 4 []\n"),
        ("cpu=4 --env OMP_NUM_THREADS=1", b"1 1 1 []\n"),
        ("memory=1Gi", b"[]\n"),
    ]:
        assert here.call(flags, "sh", "-fc", show)[1] == expected


def test_its_tmpdir_is_its_own_can_hold_a_socket_and_goes_with_it(here):
    listen = "import multiprocessing.connection as it; print(it.Listener().address)"
    assert here.run("place keeps-the-vm cpu=1 --wait")
    sockets = [Path(here.call("cpu=1", "python3", "-c", listen)[1].decode()) for _ in range(2)]
    first, second = (it.parent.parent for it in sockets)
    assert first != second and not os.path.lexists(first)
    assert here.shell("--env TMPDIR=/var/tmp", "echo $TMPDIR")[1] == b"/var/tmp\n"


def test_a_command_line_can_be_as_long_as_this_machine_allows(here):
    words = [f"it's word {number:06}" for number in range(40_000)] + ["x" * 130_000]
    code, output, _ = here.call("cpu=1", "printf", "%s\\n", *words)
    assert (code, output.decode().splitlines()) == (0, words)


SAVES_ON_USR1 = """n=$(cat state); [ "$n" = 0 ] || exec echo resumed from $n
    trap 'echo $((n + 7)) >state; exit 75' USR1; echo up; sleep 60 & wait"""


@pytest.mark.parametrize("retries, code, rest", [(0, 75, b""), (1, 0, b"resumed from 7\n")])
def test_a_command_that_is_told_of_a_drain_saves_its_state_for_the_retry(here, retries, code, rest):
    Path("state").write_text("0")
    flags = f"cpu=1 --on-drain sigusr1 --copy state --fetch state --retries {retries}"
    run = here.spawn(flags, "sh", "-c", SAVES_ON_USR1)
    assert run.stdout.readline() == b"up\n"
    assert here.run(f"drain {here.run('vms')['vms'][0]['vm_id']}")
    output, errors = run.communicate(timeout=30)
    assert (run.returncode, output, Path("state").read_text()) == (code, rest, "7\n")
    assert b"an operator drained it" in errors


@pytest.mark.parametrize("flags", ["--copy . --fetch state", "--copy todo --copy state --fetch ."])
@pytest.mark.parametrize("to", [".", "../results"])
def test_the_retry_after_a_drain_finds_the_files_as_the_command_left_them(here, flags, to):
    Path("state").mkdir()
    for name in ("state/first", "todo"):
        Path(name).touch()
    script = """[ -e state/second ] && exec ls todo state
        trap 'mv state/first state/second; exit 75' USR1; echo; sleep 60 & wait"""
    run = here.spawn(
        f"cpu=1 --on-drain USR1 --retries 1 {flags} --fetch-to {to}", "sh", "-c", script
    )
    run.stdout.readline()
    assert here.run(f"drain {here.run('vms')['vms'][0]['vm_id']}")
    assert run.communicate(timeout=30)[0].split() == [b"todo", b"state:", b"second"]


def test_a_drain_is_signalled_once_and_only_if_asked_for(here):
    script = "trap 'echo told' USR1; echo up; until read -r _; do :; done"
    told, untold = (here.spawn(it, "sh", "-c", script) for it in ("cpu=1 --on-drain USR1", "cpu=1"))
    assert [run.stdout.readline() for run in (told, untold)] == [b"up\n"] * 2
    assert here.run(f"drain {here.run('vms')['vms'][0]['vm_id']}")
    assert told.stdout.readline() == b"told\n"
    here.start(here.address)
    assert any(b"connected again" in line for line in told.stderr)
    assert [run.communicate(b"\n", timeout=30)[0] for run in (told, untold)] == [b"", b""]
    assert (told.returncode, untold.returncode) == (0, 0)


@pytest.mark.own_mounts
@pytest.mark.parametrize("flags, script", [("--copy big", "true"), ("", "head -c 1M /dev/zero >a")])
def test_a_vm_whose_disk_is_full_drains_and_the_one_retry_goes_elsewhere(here, flags, script):
    Path("big").write_bytes(bytes(1 << 20))
    assert here.run("place keeps-the-vm cpu=1 --wait")
    mount = "mount -t tmpfs -o size=4m none ~/.fleetfit"
    assert here.shell("", f"{mount} && head -c 3700K /dev/zero >~/.fleetfit/cache")[0] == 0
    code, _, errors = here.shell(f"{flags} --retries 1", script)
    assert code == 0 and "its disk is full; running the command again" in errors, errors
    assert "its disk is full" in here.run("vms")["vms"][0]["reason"]


@pytest.mark.own_mounts
def test_a_job_that_would_fill_any_vm_blames_none(here):
    Path("big").write_bytes(bytes(5 << 20))
    assert here.run("place keeps-the-vm cpu=1 --wait")
    assert here.shell("", "mount -t tmpfs -o size=4m none ~/.fleetfit")[0] == 0
    for flags, script, expected, words in [
        ("--copy big", "true", 125, "larger than its disk"),
        ("", "head -c 5M /dev/zero >a", 1, "own files have filled"),
    ]:
        code, _, errors = here.shell(f"{flags} --retries 1", script)
        assert code == expected and words in errors and "again" not in errors, errors
    assert [vm["state"] for vm in here.run("vms")["vms"]] == ["VM_STATE_READY"]


def test_what_a_dead_job_left_is_swept_up_and_a_live_ones_is_not(here):
    live = here.spawn("cpu=1", "sh", "-c", "pwd; read -r _; ls ../..")
    own = Path(live.stdout.readline().decode()).parent
    # The command's parent is its supervisor.
    doomed = here.spawn("cpu=1", "sh", "-c", "touch big; echo $PPID; sleep 60")
    supervisor = os.pidfd_open(int(doomed.stdout.readline()))
    doomed.kill()
    signal.pidfd_send_signal(supervisor, signal.SIGKILL)
    assert len(os.listdir(own.parent)) == 2
    eventually(lambda: here.shell("", "true")[0] == 0 and os.listdir(own.parent) == [own.name])
    assert live.communicate(b"\n")[0].decode() == f"{own.name}\n"
