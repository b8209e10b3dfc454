"""Tasks from the command line, on a local pool with the real agent."""

import json
import os
import random
import re
import signal
import subprocess
import time
from pathlib import Path
from urllib.request import urlopen

import pytest
from harness import BINARY, eventually

COUNTER = "echo >>{0}; for n in $(seq {1}); do echo $n; echo -$n >&2; sleep 0.02; done; echo $n >out; exit 7"


def numbers(count, sign=""):
    return "".join(f"{sign}{n}\n" for n in range(1, count + 1))


def processes():
    """The command line and the variables of each that can be read."""
    for folder in Path("/proc").glob("[0-9]*"):
        try:
            yield (
                int(folder.name),
                (folder / "cmdline").read_bytes(),
                (folder / "environ").read_bytes(),
            )
        except OSError:
            pass


def test_a_sweep_from_submit_to_fetch_and_its_failed_task_again(here):
    Path("model").write_text(
        "mkdir out; echo $FLEETFIT_TASK_ID >out/id; [ $FLEETFIT_INDEX.$FLEETFIT_ATTEMPT != 3.1 ]"
    )
    flags = "cpu=1 --name sweep --array 1-3,7 --label kind=a --copy model --fetch out"
    assert here.submit(flags, "sh model") == "sweep"
    other = here.submit("cpu=1", "true")
    assert (
        here.wait("sweep"),
        here.wait(other),
        here.wait(f"sweep.1 {other}"),
        here.wait("none"),
    ) == (1, 0, 0, 125)
    listed = here.run("tasks --label kind=a --state failed,cancelled")["tasks"]
    assert [(it["task_id"], it["exit_code"]) for it in listed] == [("sweep.3", 1)]
    assert (here.run("rerun sweep")["task_count"], here.wait("sweep")) == (1, 0)
    assert here.typed("fetch sweep --to results") == (0, "", "")
    found = {str(it): it.read_text() for it in Path("results").rglob("id")}
    assert found == {f"results/sweep.{n}/out/id": f"sweep.{n}\n" for n in (1, 2, 3, 7)}
    store = here.folder / "fleetfit-data/tasks"
    assert len(list(store.rglob("inputs.*"))) == 1
    assert here.run("forget sweep")["task_count"] == 4 and here.typed("tasks sweep")[0] == 3
    eventually(lambda: not any(it.is_file() for it in store.rglob("*")) and here.is_empty())


@pytest.mark.parametrize("mark", ["--name a", "--request-id a"])
def test_a_repeat_adds_nothing_and_another_request_under_its_mark_is_refused(here, mark):
    flags = f"cpu=1 {mark} --copy data --secret KEY=1"
    Path("data").write_text("1")
    first = here.submit(flags, "true")
    os.utime("data", (1e9, 1e9))
    assert here.submit(flags, "true") == first and len(here.run("tasks")["tasks"]) == 1
    assert "other secrets" in here.typed(f"submit {flags}2", "sh", "-c", "true")[2]
    Path("data").write_text("2")
    code, _, errors = here.typed(f"submit {flags}", "sh", "-c", "true")
    assert code == 4 and "other inputs" in errors


def test_each_kind_of_end_has_its_code_its_cause_and_its_retries(here):
    hog = "python3 -c 'import time; x = b\"x\" * (200 << 20); time.sleep(1)'"
    cases = [
        ("--retry-failed 2", "exit 3", 3, ["EXITED"] * 3),
        ("", "kill -USR1 $$", 138, ["KILLED"]),
        ("memory=64Mi", hog, 137, ["OUT_OF_MEMORY"]),
        ("--timeout 200ms", "sleep 60", 124, ["TIMED_OUT"]),
        ("--fetch none", "true", 125, ["EXITED"]),
        ("--name measured", f"timeout 0.5 yes >/dev/null; {hog}", 0, ["EXITED"]),
    ]
    ids = [here.submit(f"cpu=1 {flags}", script) for flags, script, *_ in cases]
    assert [(here.wait(it), here.ends(it)) for it in ids] == [case[2:] for case in cases]
    [attempt] = here.task("measured")["attempts"]
    assert (
        200 << 20 < attempt["peak_memory_bytes"] < 260 << 20
        and float(attempt["cpu_time"][:-1]) > 0.05
    )
    assert "cannot fetch none" in here.task(ids[4])["attempts"][0]["detail"]


def test_mistakes_are_refused_at_once_and_leave_nothing(here):
    here.add_settings("[pools.mock]\n[tasks]\nmax_inputs = '64Ki'\nmax_tasks = 10")
    Path("large").write_bytes(bytes(70_000))
    for flags, code, words in [
        ("cpu=1 --pool mock", 4, "[pools.mock.ssh]"),
        ("cpu=99", 2, "largest VM"),
        ("cpu=1 memory=4", 2, "counted in bytes"),
        ("cpu=1 --name a.1", 2, "in an array"),
        ("cpu=1 --name ../a", 2, "letters"),
        ("cpu=1 --array 1-100001", 2, "more than 100000"),
        ("cpu=1 --array 1-11", 5, "max_tasks"),
        ("cpu=1 --fetch ../a", 2, "relative path"),
        ("cpu=1 --copy none", 2, "cannot copy none"),
        ("cpu=1 --copy large", 5, "max_inputs"),
        ("cpu=1 --jump host", 2, "unexpected argument"),
    ]:
        outcome = here.typed(f"submit {flags}", "true")
        assert outcome[0] == code and words in outcome[2], outcome
    assert here.run("tasks")["tasks"] == [] and here.run("status")["pools"][0]["vms_opened"] == 0


def test_a_task_and_its_follower_outlive_two_kills_of_the_daemon(here):
    task = here.submit("cpu=1 --fetch out", COUNTER.format(Path("starts").resolve(), 150))
    line = [BINARY, "logs", task, "--follow", f"--endpoint={here.address}"]
    with subprocess.Popen(
        line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, bufsize=0
    ) as follower:
        first = follower.stdout.readline()
        for _ in range(2):
            here.kill()
            time.sleep(0.5)
            here.start(here.address)
            time.sleep(0.5)
        output, errors = follower.communicate(timeout=60)
    assert ((first + output).decode(), errors.decode()) == (numbers(150), numbers(150, "-"))
    assert here.wait(task) == 7 and here.typed(f"logs {task}") == (
        0,
        numbers(150),
        numbers(150, "-"),
    )
    assert here.typed(f"fetch {task}")[0] == 0
    assert (Path("starts").read_text(), Path("out").read_text()) == ("\n", "150\n")


def test_no_attempt_starts_twice_however_often_the_daemon_and_its_connection_are_killed(here):
    here.add_settings("max_vms = 1")
    rng, mark = random.Random(1), f"={here.folder}/".encode()
    Path("data").write_bytes(rng.randbytes(2 << 20))
    script = f"echo $FLEETFIT_TASK_ID/$FLEETFIT_ATTEMPT >>{Path('starts').resolve()}; sleep 0.1; seq 60000; mv data out"
    here.submit("cpu=1 --name a --array 1-60 --copy data --fetch out --retries 20", script)
    for _ in range(12):
        time.sleep(rng.uniform(0, 0.5))
        if rng.random() < 0.3:
            children = Path(f"/proc/{here.process.pid}/task").glob("*/children")
            own = {int(pid) for it in children for pid in it.read_text().split()}
            for pid in own & {pid for pid, _, variables in processes() if mark in variables}:
                os.kill(pid, signal.SIGKILL)
        here.start(here.address)
    assert here.wait("a") == 0 and here.typed("fetch a --to results")[0] == 0
    starts = Path("starts").read_text().split()
    assert len(starts) == len(set(starts)) == 60
    assert here.typed("logs a")[1] == numbers(60000) * 60
    assert [
        it.read_bytes() == Path("data").read_bytes() for it in Path("results").glob("*/out")
    ] == [True] * 60


def test_a_lost_vm_or_supervisor_gives_another_attempt_until_the_retries_are_used(here):
    task = here.submit("cpu=1 --retries 1", "echo $PPID; sleep 60")
    here.until_running(task)
    eventually(lambda: here.task(task)["attempts"][0]["stdout_bytes"])
    assert here.run(f"close {here.task(task)['attempts'][0]['vm_id']} --force")
    eventually(lambda: here.ends(task) == ["VM_LOST", "UNSPECIFIED"])
    os.kill(int(eventually(lambda: here.typed(f"logs {task}")[1])), signal.SIGKILL)
    assert (here.wait(task), len(here.ends(task))) == (125, 2)
    _, output, notes = here.typed(f"logs {task} --attempt 1")
    assert output.strip().isdigit() and "is not whole" in notes


def test_its_job_cannot_be_taken_and_releasing_that_cancels_it_and_keeps_its_results(here):
    task = here.submit(
        "cpu=1 --fetch out", "trap 'echo saved | tee out; exit' TERM; sleep 60 & wait"
    )
    job = here.until_running(task)["job_id"]
    assert here.run(f"jobs {job}")["job"]["labels"] == {"fleetfit/task": task}
    assert (
        "is that of task"
        in here.typed(f"place {job} cpu=1 --queue --label fleetfit/task={task}")[2]
    )
    assert here.run(f"release {job}")["job"]["state"] == "JOB_STATE_RELEASED"
    assert (here.wait(task), here.task(task)["state"]) == (143, "TASK_STATE_CANCELLED")
    assert here.typed(f"logs {task}")[1] == "saved\n" and here.typed(f"fetch {task}")[0] == 0


def test_max_parallel_holds_and_a_cancellation_starts_nothing_more(here):
    here.submit(
        "cpu=1 --name a --array 1-5000 --max-parallel 2",
        f"echo >>{Path('starts').resolve()}; sleep 60",
    )
    here.until_running("a.2")
    assert len(here.jobs()) == 2 and "at most 2" in here.task("a.3")["reason"]
    assert (here.run("cancel a")["task_count"], here.wait("a")) == (5000, 1)
    assert Path("starts").read_text() == "\n\n" and here.jobs() == []
    url = re.search(r"url=(\S+)", (here.folder / "log").read_text())[1]
    metrics = urlopen(f"{url}/metrics").read().decode()
    assert (
        'fleetfit_tasks{state="cancelled"} 5000' in metrics
        and 'attempts_total{end="cancelled"} 2' in metrics
    )


def test_a_drained_task_goes_on_from_what_it_saved(here):
    script = """[ -e state/second ] && exec ls state
        trap 'mv state/first state/second; exit 75' USR1; echo; sleep 60 & wait"""
    Path("state").mkdir()
    Path("state/first").touch()
    task = here.submit("cpu=1 --on-drain USR1 --copy state --fetch state", script)
    eventually(lambda: here.typed(f"logs {task}")[1])
    assert here.run(f"drain {here.task(task)['attempts'][0]['vm_id']}")
    assert (here.wait(task), here.ends(task)) == (0, ["DRAINED", "EXITED"])
    assert here.typed(f"logs {task}")[1] == "second\n"


def test_a_fetch_spares_an_input_that_was_edited_since(here):
    for name in ("edited", "changed"):
        Path(name).write_text("1")
        os.utime(name, (1e9, 1e9))
    task = here.submit("cpu=1 --copy . --fetch .", "printf 2 >changed")
    assert here.wait(task) == 0
    Path("edited").write_text("3")
    code, _, notes = here.typed(f"fetch {task}")
    assert (code, Path("edited").read_text(), Path("changed").read_text()) == (
        0,
        "3",
        "2",
    ) and "edited" in notes


def test_a_secret_reaches_the_command_and_no_file_reply_or_argument_list(here, tmp_path):
    secret = f"it's {os.urandom(8).hex()}\n$A" + "x" * 100_000
    script = 'printf %s "$KEY" | cksum; sleep 60'
    task = here.submit("cpu=1 --secret KEY", script, env={**os.environ, "KEY": secret})
    expected = subprocess.run(
        ["cksum"], input=secret, text=True, capture_output=True, check=True
    ).stdout
    assert eventually(lambda: here.typed(f"logs {task}")[1]) == expected
    assert here.run(f"backup {tmp_path}/backup")
    needle = secret.split()[1].encode()
    assert not [it for it in tmp_path.rglob("*") if it.is_file() and needle in it.read_bytes()]
    assert not any(needle in line for _, line, _ in processes())
    assert here.run(f"tasks {task}")["spec"]["secrets"] == {"KEY": ""}
    assert here.run(f"cancel {task}") and here.wait(task) == 143
    (here.folder / "fleetfit-data/tasks.secret").write_text("another key" * 4)
    assert (
        here.run(f"rerun {task}")
        and here.wait(task) == 125
        and "another key" in here.task(task)["reason"]
    )


def test_the_role_read_sees_states_and_nothing_of_commands_logs_or_files(here, monkeypatch):
    task = here.submit("cpu=1 --fetch hidden-file --env A=hidden-value", "echo hidden-word")
    assert here.wait(task) == 125
    (here.folder / "token").write_text("only-reads-0123456789")
    here.add_settings("[auth.tokens.viewer]\nrole = 'read'\nfile = 'token'")
    monkeypatch.setenv("FLEETFIT_TOKEN", "only-reads-0123456789")
    shown = [here.typed(f"{it} {task} --json")[1] for it in ("tasks", "wait")]
    assert all("TASK_STATE_FAILED" in it and "hidden" not in it for it in shown), shown
    assert [
        here.typed(f"{it} {task}")[0] for it in ("logs", "fetch", "cancel", "rerun", "forget")
    ] == [8] * 5


def test_a_log_is_cut_at_its_limit_and_ended_tasks_expire(here):
    here.add_settings("[tasks]\nmax_log = '300Ki'\nkeep = '3s'")
    task = here.submit("cpu=1", "seq 1000000; echo last >&2")
    assert here.wait(task) == 0
    _, output, notes = here.typed(f"logs {task}")
    assert output == numbers(60000)[: 300 << 10] and notes.startswith("last\n") and "300Ki" in notes
    eventually(lambda: here.run("tasks")["tasks"] == [])
    eventually(lambda: not list((here.folder / "fleetfit-data/tasks").glob("*/*")))


@pytest.mark.own_mounts
def test_a_store_that_fills_the_journals_disk_leaves_it_room(here):
    here.add_settings("provider.dir = 'vms'\n[tasks]\nstore_timeout = '1s'")
    mount = 'mount -t tmpfs -o size=64m none fleetfit-data && exec "$@"'
    here.wrapper = [*here.wrapper, "sh", "-c", mount, "-"]
    here.start(here.address)
    task = here.submit("cpu=1 --fetch out", "head -c 100000000 /dev/zero >out")
    assert here.wait(task) == 125 and "its outputs are lost" in here.task(task)["reason"]
    assert here.run("place plain cpu=1 --wait")
    eventually(lambda: here.typed("submit cpu=1 --wait", "true")[0] == 0)


def test_restored_tasks_wait_for_the_lift(here):
    here.add_settings("max_vms = 0")
    task = here.submit("cpu=1 --secret A=1", "echo $A")
    assert here.run(f"backup {here.folder}/backup")
    here.kill()
    settings = here.folder / "fleetfit.toml"
    settings.write_text(settings.read_text().replace("max_vms = 0", ""))
    restore = [BINARY, "restore", "backup", "--config=fleetfit.toml", "--force"]
    assert (
        b"tasks are held"
        in subprocess.run(restore, cwd=here.folder, capture_output=True, check=True).stderr
    )
    here.start(here.address)
    assert "fleetfit lift default" in here.task(task)["reason"] and here.jobs() == []
    assert (
        here.run("lift default")["task_count"],
        here.wait(task),
        here.typed(f"logs {task}")[1],
    ) == (1, 0, "1\n")


def test_grpcurl_can_submit_steps_and_wait_for_them(here):
    def call(method, request):
        line = [
            "grpcurl",
            "-plaintext",
            "-d",
            json.dumps(request),
            here.address,
            f"fleetfit.v1.TaskService/{method}",
        ]
        return subprocess.run(line, capture_output=True, text=True, check=True).stdout

    steps = [{"command": ["sh", "-c", it]} for it in ("echo 1 >a", "cat a; exit 4", "echo never")]
    call("SubmitTask", {"spec": {"name": "a", "resources": {"cpu": "1"}, "steps": steps}})
    assert '"TASK_STATE_FAILED"' in call("WaitTask", {"task_id": "a"})
    assert json.loads(call("ReadLog", {"task_id": "a"}))["stdout"] == "MQo="
    assert here.task("a")["attempts"][0]["step"] == 1


def test_all_the_tasks_of_a_vm_share_one_login_even_after_refusals(over_ssh, tmp_path):
    (tmp_path / "refusals").write_text("\n")
    over_ssh.submit("cpu=1 --name a --array 1-12 --max-parallel 4", "true")
    assert over_ssh.wait("a") == 0 and len((tmp_path / "logins").read_text().split()) == 2


def test_a_rerun_hides_no_earlier_outputs(here):
    task = here.submit("cpu=4 --fetch out", "echo $FLEETFIT_ATTEMPT >out")
    assert here.wait(task) == 0 and here.run("place hog cpu=4")
    here.add_settings("max_vms = 1")
    assert here.run(f"rerun {task}") and here.run(f"cancel {task}")
    assert here.typed(f"fetch {task}")[0] == 0 and Path("out").read_text() == "1\n"
    assert here.run("release hog") and here.run(f"rerun {task}") and here.wait(task) == 0
    for flag, expected in [("", "2\n"), ("--attempt 1", "1\n")]:
        assert here.typed(f"fetch {task} {flag}")[0] == 0 and Path("out").read_text() == expected


@pytest.mark.parametrize(
    "harm, words",
    [("kill -KILL $PPID", "supervisor was killed"), ('rm -r "${PWD%/work}"', "was removed")],
)
def test_nothing_of_an_attempt_that_is_lost_runs_on(here, tmp_path, harm, words):
    assert here.run("place keeps-the-vm cpu=1")
    lock = tmp_path / "lock"
    task = here.submit(
        "cpu=1 --retries 0", f"setsid flock {lock} sleep 60 & sleep 0.5; {harm}; sleep 60"
    )
    assert here.wait(task) == 125 and words in here.task(task)["reason"]
    assert here.task(task)["attempts"][0]["log_incomplete"]
    assert (
        lock.exists()
        and subprocess.run(["flock", "--wait=10", lock, "true"], check=False).returncode == 0
    )


def test_a_dry_run_refuses_what_a_submission_would_and_stores_nothing(here):
    for flags in [
        "--array=5-1",
        "--array=0-100000",
        "--name a/b",
        "--retries 500",
        "--label fleetfit/task=a",
    ]:
        refusal = here.typed(f"submit cpu=1 {flags}", "true")
        assert refusal[0] == 2 and here.typed(f"submit --dry-run cpu=1 {flags}", "true") == refusal
    code, output, _ = here.typed("submit --dry-run --name sweep cpu=1", "true")
    assert code == 0 and "sweep@1" in output and here.run("tasks")["tasks"] == []


def test_a_task_is_neither_told_nor_charged_anything_of_the_one_before_it(here):
    hog = "python3 -c 'bytearray(200 << 20); sum(range(10**7))'"
    look = "echo $PPID; ls /proc/self/fd; umask; echo $KEY"
    assert here.run("place keeps-the-vm cpu=3")
    here.add_settings("max_vms = 1")
    first = here.submit("cpu=1 --secret KEY=hunter2", f"sleep 2; {hog}; echo $PPID; umask 777")
    second = here.submit("cpu=1", look)
    assert here.wait(f"{first} {second}") == 0
    supervisor, *rest = here.typed(f"logs {second}")[1].split()
    assert [supervisor] == here.typed(f"logs {first}")[1].split()
    assert rest[:4] == ["0", "1", "2", "3"] and len(rest) == 5 and rest[4] != "0777"
    used = [here.task(it)["attempts"][0] for it in (first, second)]
    assert used[1]["peak_memory_bytes"] < 100 << 20 < used[0]["peak_memory_bytes"]
    assert float(used[1]["cpu_time"][:-1]) < float(used[0]["cpu_time"][:-1])


@pytest.mark.parametrize("reader, is_restarted", [("logs", False), ("logs", True), ("wait", True)])
def test_a_reader_never_goes_on_with_a_later_task_of_the_same_name(here, reader, is_restarted):
    script = "head -c 30M /dev/zero | tr '\\0' {}; sleep {}"
    here.submit("cpu=1 --name a", script.format(1, 60))
    eventually(lambda: here.until_running("a")["attempts"][0]["stdout_bytes"] == 30 << 20)
    with subprocess.Popen(
        [BINARY, reader, "a"], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as sleeper:
        assert (sleeper.stdout if reader == "logs" else sleeper.stderr).peek(1)
        sleeper.send_signal(signal.SIGSTOP)
        try:
            if is_restarted:
                here.start(here.address)
            assert here.run("cancel a") and here.wait("a") == 143 and here.run("forget a")
            assert here.wait(here.submit("cpu=1 --name a", script.format(2, 0))) == 0
        finally:
            sleeper.send_signal(signal.SIGCONT)
        output, errors = sleeper.communicate()
    assert sleeper.returncode != 0 and b"forgotten" in errors and b"2" not in output


def test_a_wait_for_several_outlasts_the_expiry_of_one(here):
    here.add_settings("[tasks]\nkeep = '1s'")
    slow, quick = (here.submit("cpu=1", f"sleep {seconds}") for seconds in (5, 1))
    assert here.wait(f"{slow} {quick}") == 0
