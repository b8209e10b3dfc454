"""Tasks that are sized by what earlier ones used, on a local pool."""

import csv
import signal

import pytest
from harness import eventually

ASKED = {"cpu": "1", "memory": "2Gi"}
FLAGS = "cpu=1 memory=2Gi --label class=a"


def using(mebibytes):
    return f"python3 -c 'import time; held = b\"x\" * ({mebibytes} << 20); time.sleep(0.5)'"


@pytest.fixture
def pool(here):
    """It has learned that the class `a` needs little."""
    here.add_settings("sizing = 'measured'\nmax_vms = 1")
    assert grants(here, FLAGS) == [ASKED]
    return here


def grants(fleet, flags, script=None, code=0, **options):
    """Runs a task, and returns what each of its attempts was granted."""
    task = fleet.submit(flags, script or using(20), **options)
    assert fleet.wait(task) == code
    return [attempt["granted"] for attempt in fleet.task(task)["attempts"]]


def test_what_a_class_needs_survives_a_kill_and_only_its_own_tasks_get_less(pool):
    pool.start(pool.address)
    assert grants(pool, FLAGS) == [{"cpu": "250m", "memory": "512Mi"}]
    assert "cpu=250m memory=512Mi" in pool.typed("tasks")[1]
    for flags in [f"{FLAGS} --exact-size", "cpu=1 memory=2Gi", "cpu=1 memory=2Gi --label class=b"]:
        assert grants(pool, flags) == [ASKED], flags
    assert grants(pool, "cpu=2 memory=2Gi --label class=a") == [{**ASKED, "cpu": "2"}]
    assert pool.run(f"place plain {FLAGS} --queue")["job"]["resources"] == ASKED


def test_a_task_that_outgrows_its_size_runs_again_whole_and_uses_no_retry(pool):
    small, whole = grants(pool, f"{FLAGS} --retries 0 --name outlier", using(700))
    assert (small["memory"], whole) == ("512Mi", ASKED)
    assert pool.ends("outlier") == ["OUT_OF_MEMORY", "EXITED"]
    assert grants(pool, FLAGS) == [ASKED], "the class has learned from the outlier"
    rows = list(csv.DictReader(pool.typed("record")[1].splitlines()))
    assert [row["memory"] for row in rows] == ["2Gi"] * 3
    assert all(row["used_cpu"] and row["used_memory"] for row in rows)


def test_a_failure_is_not_run_twice_and_counts_only_if_it_may_have_lacked_memory(pool):
    [early] = grants(pool, FLAGS, "sleep 0.5; exit 3", code=3)
    [late] = grants(pool, FLAGS, f"{using(200)}; exit 3", code=3)
    assert early == late != ASKED and grants(pool, FLAGS) == [ASKED]


def test_the_queued_tasks_of_an_array_gain_from_its_first(here):
    here.add_settings("sizing = 'measured'\nmax_vms = 1")
    array = here.submit("cpu=4 memory=8Gi --label class=a --array 1-6", using(20))
    assert here.wait(array) == 0
    cpus = [task["attempts"][0]["granted"]["cpu"] for task in here.run(f"tasks {array}")["tasks"]]
    assert cpus == ["4"] + ["1"] * 5


def test_a_reload_turns_it_off(pool):
    settings = pool.folder / "fleetfit.toml"
    settings.write_text(settings.read_text().replace("measured", "requested"))
    pool.process.send_signal(signal.SIGHUP)
    eventually(lambda: grants(pool, FLAGS) == [ASKED])


def test_each_team_learns_for_itself(here, monkeypatch):
    settings = "sizing = 'measured'\n[teams.red]\n[teams.blue]\n[auth.tokens]\n"
    for name in ("red", "blue", "admin"):
        (here.folder / name).write_text(name * 12)
        role = "role = 'admin'" if name == "admin" else f"role = 'place', team = '{name}'"
        settings += f"{name} = {{ {role}, file = '{name}' }}\n"
    file = here.folder / "fleetfit.toml"
    file.write_text(file.read_text().replace("auth.allow_unauthenticated = true", ""))
    here.add_settings(settings)
    is_whole = []
    for team in ("red", "blue", "red", "admin"):
        monkeypatch.setenv("FLEETFIT_TOKEN", team * 12)
        is_whole.append(grants(here, FLAGS) == [ASKED])
    assert is_whole == [True, True, False, True]
