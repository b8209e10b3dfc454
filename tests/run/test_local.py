"""The provider `local`: how it is set up, and what its commands can and cannot do."""

import os
import re
import signal
import subprocess
from pathlib import Path

from harness import BINARY, eventually, free_address

HOG = "python3 -c 'import time; held = b\"x\" * (60 << 20); time.sleep(%s)'"


def typed(line, code=0):
    done = subprocess.run([BINARY, *line.split()], capture_output=True, text=True, check=False)
    assert done.returncode == code, done.stderr
    return done.stdout + done.stderr


def is_alive(process):
    stat = Path(f"/proc/{int(process)}/stat")
    return stat.exists() and ") Z " not in stat.read_text()


def test_init_serve_and_run_need_no_flags_no_ssh_and_pass_on_no_variable(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("FLEETFIT_ENDPOINT", address := free_address())
    monkeypatch.setenv("PATH", "/nonexistent")
    assert "fleetfit run cpu=1 -- uname -a" in typed("init local")
    assert Path("fleetfit.token").stat().st_mode & 0o777 == 0o600
    line = [BINARY, "serve", f"--listen={address}", "--http-listen=127.0.0.1:0"]
    with subprocess.Popen(line, env={"CLOUD_KEY": "hidden"}, stderr=subprocess.PIPE) as daemon:
        try:
            assert any(b"serving gRPC" in line for line in daemon.stderr)
            assert "Linux" in typed("run cpu=1 -- uname -a")
            variables = typed("run cpu=1 -- env")
            assert (
                "hidden" not in variables
                and f"HOME={tmp_path}/fleetfit-data/local/vm-" in variables
            )
            assert typed("run cpu=1 --copy . -- ls -A").split()[0] == "fleetfit.toml"
            eventually(lambda: os.listdir("fleetfit-data/local") == [])
            monkeypatch.chdir("fleetfit-data")
            assert "needs a token" in typed("run cpu=1 -- true", 125)
        finally:
            daemon.kill()


def test_it_is_refused_without_credentials_and_warned_of_beside_a_cloud(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    settings, local = Path("fleetfit.toml"), "pools.here.provider.kind = 'local'\n"
    settings.write_text(local)
    for command in ("check", "serve --listen 127.0.0.1:0 --http-listen 127.0.0.1:0"):
        assert "auth.allow_unauthenticated" in typed(f"{command} --config {settings}", 2)
    settings.write_text(local + "auth.allow_unauthenticated = true\n")
    assert "warning" not in typed(f"check --config {settings}")
    cloud = "[pools.far]\nprovider = { kind = 'command', command = ['true'] }\nvm_types = [{ name = 'a', capacity.cpu = 1 }]"
    settings.write_text(settings.read_text() + cloud)
    assert re.search('warning: .*"here".*"far"', typed(f"check --offline --config {settings}"))
    assert "mock" in typed("check"), "only a folder with the token of `init local` is read unasked"


def test_memory_is_limited_for_all_processes_together_and_shared_pages_count_once(here):
    code, _, errors = here.shell("memory=100Mi", f"(setsid {HOG % 60} &); {HOG % 60}")
    assert code == 137 and "memory=100Mi" in errors
    forks = HOG.replace("time.sleep", "import os; os.fork(); os.fork(); time.sleep")
    assert here.shell("memory=100Mi", forks % 1) == (0, b"", "")


def test_a_process_whose_first_thread_has_ended_is_still_measured(here):
    program = """import ctypes, threading, time
threading.Thread(target=lambda: (time.sleep(0.5), b"x" * (200 << 20), time.sleep(20))).start()
ctypes.CDLL(None).pthread_exit(0)"""
    assert here.call("cpu=1 memory=100Mi", "python3", "-c", program)[0] == 137


def test_exit_codes_and_time_outs(here):
    for flags, script, expected in [
        ("", "exit 255", 255),
        ("", "kill -35 $$", 163),
        ("--timeout 200ms", "sleep 60", 124),
    ]:
        assert here.shell(flags, script)[0] == expected


def test_no_process_outlives_its_command_its_caller_or_its_vm(here):
    assert here.run("place keeps-the-vm cpu=1 --wait")
    escape = "(setsid env -i sh -c 'trap \"\" TERM; echo $$; exec sleep 60' &)"
    for ending in ("command", "caller", "vm"):
        run = here.spawn("cpu=1 --lease 2s", "sh", "-c", f"{escape}; read -r _")
        escaped = run.stdout.readline()
        assert is_alive(escaped)
        if ending == "command":
            run.stdin.close()
        elif ending == "caller":
            run.send_signal(signal.SIGSTOP)
        else:
            assert here.run(f"close {here.run('vms')['vms'][0]['vm_id']} --force")
        eventually(lambda process=escaped: not is_alive(process), 10)
        run.kill()


def test_a_command_runs_on_through_a_kill_of_the_daemon(here):
    run = here.spawn("cpu=1 --fetch out", "sh", "-c", "echo up; cat; seq 200000 | tee out")
    assert run.stdout.readline() == b"up\n"
    here.kill()
    run.stdin.write(b"while it was down\n")
    here.start(here.address)
    output = run.communicate(timeout=60)[0]
    assert (run.returncode, output) == (0, b"while it was down\n" + Path("out").read_bytes())
    assert output.endswith(b"\n200000\n")


def test_a_command_runs_where_the_daemon_is_and_never_where_its_caller_is(here):
    own = os.readlink("/proc/self/ns/mnt")
    line = ["unshare", "-rm", BINARY, "run", "cpu=1", "--", "readlink", "/proc/self/ns/mnt"]
    assert subprocess.check_output(line, text=True, stdin=subprocess.DEVNULL).strip() == own


def test_doctor_tries_a_vm_with_no_daemon(tmp_path):
    subprocess.run([BINARY, "init", "local"], cwd=tmp_path, check=True)
    said = subprocess.check_output([BINARY, "doctor", "--launch", "--yes"], cwd=tmp_path, text=True)
    assert "was sent a file, and sent it back" in said and "is gone" in said
    assert [it.name for it in (tmp_path / "fleetfit-data").rglob("*")] == ["local"]


def test_work_that_could_outlast_its_vms_lifetime_is_refused(here):
    here.add_settings("max_vm_lifetime = '2h'")
    assert here.wait(here.submit("cpu=1 --timeout 1h", "true")) == 0
    for command, expected in [("submit", 2), ("run", 125)]:
        code, _, errors = here.typed(f"{command} cpu=1 --timeout 61m", "true")
        assert code == expected and "only 1h left of its max_vm_lifetime" in errors, errors
