"""`fleetfit run`, tasks and game servers in a real guest. The last test ends it."""

import os
import random
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import grpc
import pytest
from fleetfit import _api
from harness import BINARY, eventually

SMALL = "cpu=1 memory=256Mi"
GREEDY = "dd if=/dev/zero of=/dev/null bs=1000M count=1"
RELAY = """
import os, select, socket, sys
open(sys.argv[1], "w").write(str(os.getpid()))
peer = socket.create_connection(("127.0.0.1", int(sys.argv[2])))
while True:
    source = select.select([0, peer], [], [])[0][0]
    data = (os.read(0, 65536) if source == 0 else peer.recv(65536)) or sys.exit()
    peer.sendall(data) if source == 0 else (sys.stdout.buffer.write(data), sys.stdout.flush())
"""


def on_vm(fleet, job, script):
    line = [BINARY, "ssh", job, f"--endpoint={fleet.address}", "--", "sh", "-c", script]
    return subprocess.run(line, capture_output=True, stdin=subprocess.DEVNULL, check=False)


@pytest.fixture
def onlooker(fleet):
    """A job by which to look at the VM."""
    assert fleet.run("place onlooker cpu=1m --wait")
    yield lambda script: on_vm(fleet, "onlooker", script)
    fleet.run("release onlooker")


def test_exit_codes(fleet):
    for flags, command, expected, words in [
        ("", ["sh", "-c", "exit 255"], 255, ""),
        ("", ["no-such-program"], 127, "not found"),
        ("", ["sh", "-c", "kill -KILL $$"], 137, "signal 9"),
        ("", ["bash", "-c", "kill -35 $$"], 163, "signal 35"),
        ("--timeout 1s", ["sleep", "600"], 124, "--timeout"),
    ]:
        code, _, errors = fleet.call(f"{SMALL} {flags}", *command)
        assert code == expected and words in errors and "memory" not in errors, errors


def test_arguments_variables_and_streams_arrive_exactly(fleet):
    awkward = [
        b"",
        b"a b",
        b"it's",
        b'"',
        b"$HOME",
        b"${A}",
        b"%h",
        b"\\n",
        b"\n",
        b"*",
        b";",
        b"\xff",
    ]
    data, value = random.Random(1).randbytes(6 << 20), b"".join(awkward)
    script = 'printf "%s\\0" "$A" "$@" >&2; cat /dev/stdin'
    run = fleet.spawn(
        f"{SMALL} --env A", "sh", "-c", script, "-", *awkward, env={**os.environb, b"A": value}
    )
    output, errors = run.communicate(data)
    assert errors.split(b"\0") == [value, *awkward, b""]
    assert run.returncode == 0 and output == data


def test_limits(fleet):
    script = 'cd "/sys/fs/cgroup$(cut -d: -f3 /proc/self/cgroup)" && cat cpu.max memory.max'
    assert fleet.call("cpu=0.5 memory=64Mi", "sh", "-c", script)[1] == b"50000 100000\n67108864\n"
    code, _, errors = fleet.call("cpu=1 memory=32Mi", "sh", "-c", f"{GREEDY}; sleep 600")
    assert code == 137 and "memory=32Mi" in errors


def test_an_automatic_upgrade_would_restart_no_job(fleet):
    script = 'do "/etc/needrestart/conf.d/zz-fleetfit.conf"; print $nrconf{restart}'
    assert fleet.call(SMALL, "perl", "-e", script)[1] == b"l"


def test_the_timer_of_its_lifetime_is_running(fleet):
    show = ["systemctl", "show", "--value", "-pNextElapseUSecMonotonic", "fleetfit-lifetime.timer"]
    assert fleet.call(SMALL, *show)[1] == b"9h\n"


def test_files(fleet, tmp_path):
    (tmp_path / "in put").mkdir()
    (tmp_path / "in put/Makefile").write_text(
        "test:\n\tmkdir ../out; pwd >../out/é; touch ../out/a ../out/ü; chmod 0 ../out/a ../out/ü; chmod 555 ../out; false"
    )
    run = [BINARY, "run", f"--endpoint={fleet.address}", "cpu=1", "--copy=in put", "--fetch=out"]
    done = subprocess.run(
        [*run, "--fetch-to=back", "--", "make", "-Cin put"], cwd=tmp_path, check=False
    )
    assert done.returncode == 2 and (tmp_path / "back/out/é").read_text().endswith("/in put\n")


def test_a_container_has_the_jobs_files_and_limits(fleet, tmp_path):
    build = "mkdir -p i/bin; cp /bin/busybox i/bin/sh; tar -C i -c . | podman import -q - box"
    assert fleet.call(SMALL, "sh", "-c", build)[0] == 0
    (tmp_path / "file").write_text("copied\n")
    flags, script = (
        f"{SMALL} --image box --env A=1 --copy {tmp_path}/file",
        "cat - file; echo $A $container; exit 7",
    )
    assert fleet.call(flags, "sh", "-c", script, input=b"in\n") == (
        7,
        b"in\ncopied\n1 podman\n",
        "",
    )
    script = "df -k /dev/shm; echo $OMP_NUM_THREADS >$TMPDIR/a; cp $TMPDIR/a .; ln -s /work/a link"
    flags = f"{SMALL} --image box --fetch link --fetch-to {tmp_path}"
    assert b" 262144 " in fleet.call(flags, "sh", "-c", script)[1]
    assert (tmp_path / "link").read_text() == "1\n"
    assert (
        fleet.call("cpu=1 --image box", "sh", "-c", "head -c 70000000 /dev/zero >/dev/shm/a")[0]
        == 0
    )
    code, _, errors = fleet.call("cpu=1 memory=128Mi --image box", "sh", "-c", GREEDY)
    assert code == 137 and "memory=128Mi" in errors
    assert fleet.call("cpu=1 --image box", "sh", "-c", "echo still works")[:2] == (
        0,
        b"still works\n",
    )


def test_two_jobs_share_the_vm_and_not_a_directory(fleet):
    runs = [fleet.spawn(SMALL, "sh", "-c", "hostname; pwd; cat") for _ in range(2)]
    (vm, first), (same, second) = ([run.stdout.readline() for _ in range(2)] for run in runs)
    assert vm == same and first != second and len(fleet.jobs()) == 2
    assert [run.communicate(b"x")[0] for run in runs] == [b"x", b"x"]


def test_a_wrong_host_key_is_the_vms_fault(fleet):
    secret = fleet.folder / "ssh.secret"
    right = secret.read_text()
    try:
        secret.write_text("f" * 64)
        code, output, errors = fleet.start(fleet.address).call(
            f"{SMALL} --name fooled", "echo", "ran"
        )
    finally:
        secret.write_text(right)
        fleet.start(fleet.address)
    assert (code, output) == (125, b"") and "host key is wrong" in errors
    assert "its VM was at fault" in fleet.run("jobs fooled")["job"]["reason"]


def test_a_jump_host_that_is_unknown_is_not_the_vms_fault(fleet, onlooker, tmp_path):
    # The guest's own port serves as a host whose key is not known. ssh wants another name for it.
    address = fleet.run("jobs onlooker")["job"]["vm_address"].replace("127.0.0.1", "localhost")
    config = (
        "IgnoreUnknown UseKeychain\nUseKeychain yes\nBatchMode yes\nUserKnownHostsFile /dev/null"
    )
    (tmp_path / "config").write_text(config)
    flags = f"{SMALL} --name turned-back --ssh-config {tmp_path}/config --jump {address}"
    code, _, errors = fleet.call(flags, "true")
    assert code == 125 and "a host on the way" in errors, errors
    assert fleet.run("jobs turned-back")["job"]["reason"] == ""


def test_a_certificate_opens_only_the_vm_of_a_running_job(fleet, onlooker, tmp_path):
    subprocess.run(["ssh-keygen", "-qN", "", "-f", tmp_path / "key"], check=True)
    call = grpc.insecure_channel(fleet.address).unary_unary(
        "/fleetfit.v1.PlacementService/GrantLogin"
    )

    def grant(job_id):
        request = _api.message("GrantLoginRequest")(
            job_id=job_id, public_key=(tmp_path / "key.pub").read_text()
        )
        return _api.message("GrantLoginResponse").FromString(call(request.SerializeToString()))

    assert fleet.run("place elsewhere cpu=1 --pool other --wait")
    own, other = grant("onlooker"), grant("elsewhere")
    fleet.run("release elsewhere")
    with pytest.raises(grpc.RpcError, match="has ended"):
        grant("elsewhere")
    (tmp_path / "hosts").write_text(f"vm {own.host_key}")
    options = [
        "-Fnone",
        "-oBatchMode=yes",
        "-oHostKeyAlias=vm",
        "-oUserKnownHostsFile=hosts",
        "-ikey",
    ]
    for certificate, code in [(own.certificate, 0), (other.certificate, 255)]:
        (tmp_path / "key-cert.pub").write_text(certificate)
        line = ["ssh", *options, f"-p{own.port}", f"{own.user}@127.0.0.1", "true"]
        done = subprocess.run(line, cwd=tmp_path, capture_output=True, check=False)
        assert (done.returncode, b"Permission denied" in done.stderr) == (code, code != 0)


def test_cut_connections_and_a_daemon_restart_lose_and_repeat_nothing(fleet, tmp_path):
    (tmp_path / "relay.py").write_text(RELAY)
    (tmp_path / "config").write_text(
        f"ProxyCommand {sys.executable} {tmp_path}/relay.py {tmp_path}/pid %p"
    )
    run = fleet.spawn(
        f"{SMALL} --ssh-config {tmp_path}/config", "sh", "-c", "cat; seq 9 >&2; exit 3"
    )
    sent, received, frozen = b"", b"", None
    for fault in (signal.SIGKILL, signal.SIGSTOP, None):
        lines = b"".join(b"%d %d\n" % (len(sent), n) for n in range(5000))
        sent += lines
        run.stdin.write(lines)
        received += run.stdout.read(100)
        relay = int((tmp_path / "pid").read_text())
        if fault:
            fleet.kill()
            os.kill(relay, fault)
            frozen = relay
            eventually(lambda old=relay: (tmp_path / "pid").read_text() not in ("", str(old)))
        while len(received) < len(sent):
            received += run.stdout.read(65536)
    os.kill(frozen, signal.SIGKILL)
    fleet.start(fleet.address)
    rest, errors = run.communicate()
    assert (run.returncode, received + rest) == (3, sent)
    assert errors.count(b"connected again") == 2 and errors.endswith(
        b"\n1\n2\n3\n4\n5\n6\n7\n8\n9\n"
    )


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_to_the_group_reaches_the_command_and_releases_the_job(fleet, number, tmp_path):
    script = "trap 'echo stopping | tee said; exit' INT TERM; exec 2>&-; echo up; sleep 600"
    run = fleet.spawn(f"{SMALL} --fetch said", "sh", "-c", script, process_group=0, cwd=tmp_path)
    assert run.stdout.readline() == b"up\n"
    run.send_signal(number)  # `timeout` sends both
    os.killpg(run.pid, number)
    assert (run.communicate(), run.returncode, fleet.jobs()) == (
        (b"stopping\n", b""),
        128 + number,
        [],
    )
    assert (tmp_path / "said").read_text() == "stopping\n"


def test_a_killed_callers_job_ends_with_its_children_before_its_lease(fleet, onlooker):
    child = "trap '' TERM HUP; while sleep 0.2; do date +%s >>/tmp/alive; done"
    run = fleet.spawn(
        f"{SMALL} --name doomed --lease 24s", "sh", "-c", f'setsid sh -c "{child}" & echo up; wait'
    )
    assert run.stdout.readline() == b"up\n"
    run.kill()
    eventually(lambda: "doomed" not in fleet.jobs(), 40)
    expired = time.time()
    now, last, *left = onlooker(
        "date +%s; tail -1 /tmp/alive; ls -I session ~/.fleetfit"
    ).stdout.split()
    assert int(now) - int(last) > time.time() - expired + 1 and left == []
    assert fleet.run("jobs doomed")["job"]["reason"] == "its lease expired"


def test_snakemake_runs_its_rules_in_the_guest(fleet, tmp_path):
    shutil.copy(Path(__file__).with_name("Snakefile"), tmp_path)
    (tmp_path / "data").mkdir()
    for name, text in [("a", "one two"), ("b", "three four five")]:
        (tmp_path / f"data/{name}.txt").write_text(text)
    environment = {**os.environ, "FLEETFIT_ENDPOINT": fleet.address}
    subprocess.run(
        ["snakemake", "--executor=fleetfit", "--jobs=2"], cwd=tmp_path, env=environment, check=True
    )
    assert (tmp_path / "results/total.txt").read_text() == "5\n"
    assert (tmp_path / "logs/a.log").read_text().startswith("vm-") and fleet.jobs() == []


def test_a_task_outlives_its_caller_and_two_kills_of_the_daemon(fleet, onlooker, tmp_path):
    script = "echo >>~/starts; for n in $(seq 60); do echo $n; echo -$n >&2; sleep 0.3; done; echo $n >out; exit 7"
    line = [
        BINARY,
        "submit",
        f"--endpoint={fleet.address}",
        "--wait",
        "--fetch=out",
        *SMALL.split(),
    ]
    with subprocess.Popen(
        [*line, "--", "sh", "-c", script], stdout=subprocess.PIPE, text=True
    ) as caller:
        task = caller.stdout.readline().strip()
        caller.kill()
    fleet.until_running(task)
    for _ in range(2):
        fleet.start(fleet.address)
        time.sleep(4)
    counted = [[f"{sign}{n}" for n in range(1, 61)] for sign in ("", "-")]
    assert (
        fleet.wait(task) == 7 and [it.split() for it in fleet.typed(f"logs {task}")[1:]] == counted
    )
    assert (
        fleet.typed(f"fetch {task} --to {tmp_path}")[0] == 0
        and (tmp_path / "out").read_text() == "60\n"
    )
    assert fleet.ends(task) == ["EXITED"] and onlooker("cat ~/starts").stdout == b"\n"


def test_a_task_is_measured_and_limited_by_its_cgroup(fleet):
    task = fleet.submit(SMALL, GREEDY.replace("1000M", "100M"))
    greedy = fleet.submit("cpu=1 memory=32Mi --array 1-12", GREEDY)
    assert (fleet.wait(task), fleet.wait(greedy)) == (0, 1)
    ends = {
        (it["exit_code"], it["attempts"][-1]["end"]) for it in fleet.run(f"tasks {greedy}")["tasks"]
    }
    assert ends == {(137, "ATTEMPT_END_OUT_OF_MEMORY")}
    [attempt] = fleet.task(task)["attempts"]
    assert (
        100 << 20 < attempt["peak_memory_bytes"] < 150 << 20 and float(attempt["cpu_time"][:-1]) > 0
    )


def test_a_class_that_asks_for_too_much_shares_the_vm_and_its_outlier_runs_again(fleet, onlooker):
    settings = fleet.folder / "fleetfit.toml"
    before = settings.read_text()
    settings.write_text(before.replace("[pools.default]", "[pools.default]\nsizing = 'measured'"))
    fleet.start(fleet.address)
    flags, modest = "cpu=0.5 memory=2Gi --label class=modest", GREEDY.replace("1000M", "200M")
    limits = 'cd "/sys/fs/cgroup$(cut -d: -f3 /proc/self/cgroup)" && cat cpu.max cpu.weight'
    array = fleet.submit(f"{flags} --array 1-5", f"{modest}; sleep 8; {limits}")
    assert fleet.wait(array) == 0
    first, second, *others = (task["attempts"][0] for task in fleet.run(f"tasks {array}")["tasks"])
    # As they ask, only two fit. Once those have ended, the other three run at once.
    assert {it["granted"]["memory"] for it in (first, second)} == {"2Gi"}
    assert len({it["vm_id"] for it in others}) == 1
    assert max(it["start_time"] for it in others) < min(it["end_time"] for it in others)
    quota, _, weight = fleet.typed(f"logs {array}.5")[1].split()
    assert quota == "50000" and int(weight) <= 20

    outlier = fleet.submit(f"{flags} --retries 0", GREEDY)
    assert (fleet.wait(outlier), fleet.ends(outlier)) == (0, ["OUT_OF_MEMORY", "EXITED"])
    settings.write_text(before)
    fleet.start(fleet.address)


def test_a_secret_reaches_a_containers_entry_point_and_no_file_or_argument_list(fleet, onlooker):
    entry_point = """--change 'ENTRYPOINT ["/bin/sh", "-c"]'"""
    build = f"mkdir -p i/bin; cp /bin/busybox i/bin/sh; tar -C i -c . | podman import -q {entry_point} - entered"
    assert fleet.call(SMALL, "sh", "-c", build)[0] == 0
    flags = f"submit {SMALL} --image entered --secret KEY=it's-hunter2"
    task = fleet.typed(flags, 'echo "$KEY $container" | tr 2 3; exec sleep 600')[1].strip()
    assert eventually(lambda: fleet.typed(f"logs {task}")[1], 120) == "it's-hunter3 podman\n"
    search = "grep -rlsa 'hunter[2]' ~ /tmp /var/tmp $XDG_RUNTIME_DIR /proc/[0-9]*/cmdline; echo searched"
    assert onlooker(search).stdout == b"searched\n"
    assert fleet.run(f"cancel {task}") and fleet.wait(task) == 143
    eventually(lambda: onlooker("ls ~/.fleetfit; podman ps -aq").stdout == b"session\n", 60)


def test_a_game_server_is_ready_once_it_has_bound_the_port_that_it_was_told(fleet, onlooker):
    settings = fleet.folder / "fleetfit.toml"
    before = settings.read_text()
    server = "import socket, sys, time; time.sleep(3); own = socket.socket(type=2); own.bind(('', int(sys.argv[1]))); time.sleep(600)"
    settings.write_text(f"""{before}
        [servers.arena]
        command = ['python3', '-c', "{server}", '$(FLEETFIT_PORT_GAME)']
        resources = {{ cpu = 0.5, memory = '64Mi' }}
        ports = ['game/udp']
        ready = 0""")
    fleet.process.send_signal(signal.SIGHUP)
    eventually(lambda: fleet.run("servers arena"))
    session = fleet.run("claim arena --payload m-81 --wait --timeout 2m")
    assert (session["address"], session["ports"]) == ("127.0.0.1", {"game": 7000})
    assert b" 00000000:%04X " % 7000 in onlooker("cat /proc/net/udp").stdout
    assert eventually(lambda: onlooker("cat ~/.fleetfit/*/tmp/fleetfit-payload").stdout) == b"m-81"
    settings.write_text(before)
    fleet.process.send_signal(signal.SIGHUP)
    assert fleet.run(f"cancel {session['task_id']}") and fleet.wait(session["task_id"]) == 143
    eventually(lambda: onlooker("ls ~/.fleetfit").stdout == b"session\n", 60)


def test_a_command_is_told_when_its_vm_drains_and_a_task_goes_on_when_that_is_killed(fleet):
    """This comes last, since it ends the guest."""
    script = "trap 'echo told; exit 75' USR1; echo up; sleep 600 & wait"
    run = fleet.spawn(
        f"{SMALL} --on-drain USR1", "sh", "-c", f"ls -d ~/.fleetfit/*/ | wc -l; {script}"
    )
    assert [run.stdout.readline() for _ in range(2)] == [b"1\n", b"up\n"], "other jobs left files"
    task = fleet.submit(SMALL, "[ $FLEETFIT_ATTEMPT = 2 ] || sleep 600; hostname")
    vm = fleet.until_running(task)["attempts"][0]["vm_id"]
    assert fleet.run(f"drain {vm}")
    assert (run.communicate()[0], run.returncode) == (b"told\n", 75)
    [pid_file] = fleet.folder.glob("fleetfit-data/qemu/default/*/qemu.pid")
    os.kill(int(pid_file.read_text()), signal.SIGKILL)
    assert (fleet.wait(task), fleet.ends(task)) == (0, ["VM_LOST", "EXITED"])
    assert fleet.typed(f"logs {task}")[1].strip() == fleet.task(task)["attempts"][1]["vm_id"] != vm
