"""`fleetfit doctor --launch`: its steps, and that no VM outlasts it however it ends."""

import itertools
import signal
import subprocess
import time
from pathlib import Path

import pytest
from harness import BINARY, eventually

from mocks.server import Hangup, Refusal

LAUNCH = "--launch --yes"
CLOUD = str(Path(__file__).parents[1] / "run/stand-ins/cloud")
STEPS = ["launch", "repeat", "list", "find", "login", "command", "limits", "memory", "stop"]


def spawn(fleet):
    line = [BINARY, "doctor", *LAUNCH.split()]
    return subprocess.Popen(
        line, cwd=fleet.folder, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    )


def nothing_is_left(fleet):
    return fleet.cloud.vms() == {} and not (fleet.folder / "fleetfit-data/doctor").exists()


def refuse_logins(fleet):
    (fleet.folder / "refusals").write_text("\n" * 1000)


def kill_a_trial(fleet):
    refuse_logins(fleet)
    with spawn(fleet) as doctor:
        eventually((fleet.folder / "logins").exists)
        doctor.kill()


class Command:
    """A provider whose VMs are the files in `vms`, and whose listings show those of every fleet. In the
    shell script, `$0` is the program that keeps them and `$1` is the call."""

    small = "a"

    def __init__(self, script):
        self.script = script

    def settings(self, folder):
        return {"command": ["sh", "-c", self.script, CLOUD], "call_timeout": "1s"}


@pytest.fixture
def on_a_command(patient_on):
    return lambda script: patient_on(Command(script), address=None)


def test_one_vm_goes_through_every_step(any_cloud, patient_on):
    fleet = patient_on(any_cloud, types=[{"capacity": {"cpu": 1, "memory": "1Gi"}}])
    said = fleet.doctor(LAUNCH)
    assert [it["check"] for it in said["checks"] if it["seconds"] is not None] == STEPS
    assert said["ok"] and any_cloud.launches == 1 and nothing_is_left(fleet), said


def test_it_says_the_cost_and_launches_only_if_told_to_and_able_to_stop(hetzner, patient_on):
    fleet = patient_on(hetzner, types=[{"price_per_hour": 0.25}])
    line = [BINARY, "doctor", "--launch"]
    for answer, launches in [("", 0), ("no\n", 0), ("Y\n", 1)]:
        done = subprocess.run(
            line, cwd=fleet.folder, input=answer, capture_output=True, text=True, check=False
        )
        assert "1h will cost about 0.250" in done.stderr
        assert (done.returncode, hetzner.launches) == (1 - launches, launches)
    hetzner.is_read_only = True
    fleet.fails("launch", "a check has failed", flags=LAUNCH)


def test_a_kill_at_any_call_leaves_no_vm_after_the_next_run(any_cloud, patient_on):
    fleet, any_cloud.boot_seconds = patient_on(any_cloud, call_timeout="5s"), 0.02
    for fatal in itertools.count():
        calls = []

        def kill(request, calls=calls, fatal=fatal):
            if calls or request.is_launch:
                calls.append(request)
            if len(calls) == fatal + 1:
                doctor.kill()

        any_cloud.after = kill
        with spawn(fleet) as doctor:
            doctor.communicate()
        any_cloud.after = lambda request: None
        if doctor.returncode == 0:
            break
        fleet.finds("last trial", "passed", "is gone")
        assert nothing_is_left(fleet), fatal
    assert fatal >= 6


def test_a_launch_that_takes_effect_after_the_kill_is_waited_for(any_cloud, patient_on):
    def delay(request):
        if request.is_launch:
            doctor.kill()
            time.sleep(2)

    fleet, any_cloud.before = patient_on(any_cloud, call_timeout="5s"), delay
    with spawn(fleet) as doctor:
        doctor.communicate()
    fleet.finds("last trial", "passed", "is gone")
    assert any_cloud.launches == 1 and nothing_is_left(fleet)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_during_the_login(any_cloud, patient_on, number):
    fleet = patient_on(any_cloud)
    refuse_logins(fleet)
    with spawn(fleet) as doctor:
        eventually((fleet.folder / "logins").exists)
        fleet.doctor()
        assert len(any_cloud.vms()) == 1, "another run stopped a trial that is under way"
        # Its reader goes too, as when Ctrl-C reaches a whole pipeline.
        doctor.stdout.close()
        while doctor.poll() is None:
            doctor.send_signal(number)
            time.sleep(0.02)
    assert number != signal.SIGKILL or fleet.doctor()["ok"]
    assert nothing_is_left(fleet)


def test_a_step_that_fails_shows_the_console_and_stops_the_vm(
    any_cloud, patient_on, tmp_path, monkeypatch
):
    (tmp_path / "python3").write_text("#!/bin/sh\nexit 127")
    (tmp_path / "python3").chmod(0o755)
    fleet = patient_on(any_cloud)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    said = fleet.doctor(LAUNCH)
    [failed] = [it for it in said["checks"] if it["result"] == "failed"]
    assert failed["check"] == "login" and "python3" in failed["detail"]
    assert bool(said["console"]) == (any_cloud.small != "cx23") and nothing_is_left(fleet)


def test_a_lost_reply_and_a_sold_out_zone_give_one_vm(cloud, patient_on):
    def lose_one(request):
        if request.is_launch and cloud.vms():
            cloud.after = lambda request: None
            raise Hangup

    fleet, cloud.sold_out, cloud.after = patient_on(cloud), {cloud.zones[0]}, lose_one
    assert fleet.doctor(LAUNCH)["ok"] and cloud.launches == 1 and nothing_is_left(fleet)
    cloud.sold_out = set(cloud.zones)
    fleet.fails("launch", "try again later", flags=LAUNCH)
    assert nothing_is_left(fleet)


def test_a_cloud_that_makes_a_second_vm_is_caught_and_both_are_stopped(ec2, patient_on):
    fleet, ec2.after = patient_on(ec2), lambda request: ec2.by_token.clear()
    fleet.fails("repeat", "a second VM", flags=LAUNCH)
    assert ec2.launches == 2 and nothing_is_left(fleet)


def test_a_vm_that_is_never_ready_or_has_less_memory_fails_its_step(gce, patient_on):
    # The cloud's own figure is right, but the stand-in's VM is this machine.
    huge = [{"name": "m3-ultramem-128", "capacity": {"cpu": 1, "memory": "3904Gi"}}]
    patient_on(gce, types=huge).fails("memory", "reserved", flags=LAUNCH)
    fleet, gce.boot_seconds = patient_on(gce, start_timeout="300ms"), 2
    fleet.fails("list", "not ready", "start_timeout", flags=LAUNCH)
    assert nothing_is_left(fleet)


def test_a_vm_that_cannot_be_stopped_is_named_until_it_can(any_cloud, patient_on):
    def refuse(request):
        if request.is_deletion:
            raise Refusal(403, "forbidden")

    fleet, any_cloud.before = patient_on(any_cloud), refuse
    fleet.fails("stop", "may still be running", "delete the VM yourself", flags=LAUNCH)
    fleet.fails("last trial", *any_cloud.vms())
    fleet.fails("leftovers", "doctor --launch", flags="--data-dir elsewhere")
    any_cloud.before = lambda request: None
    assert fleet.doctor()["ok"] and nothing_is_left(fleet)


def test_a_daemon_beside_it_takes_no_notice(hetzner, patient_on):
    fleet = patient_on(hetzner).start()
    assert fleet.run("place a cpu=1 --wait") and fleet.doctor(LAUNCH)["ok"]
    assert len(hetzner.vms()) == len(fleet.listed("vms")) == 1 and "stranger" not in fleet.log()


def test_other_credentials_or_bad_settings_do_not_hide_a_vm(hetzner, patient_on, tmp_path):
    kill_a_trial(patient_on(hetzner))
    [vm], own = hetzner.vms(), (hetzner.servers, hetzner.token)
    patient_on(hetzner, pool={"max_vm": 1}).fails("last trial", vm, "may still be running")
    hetzner.servers, hetzner.token = {}, "dummy-token-of-another-project"
    patient_on(hetzner).fails("last trial", vm, "use a token of their project")
    hetzner.servers, hetzner.token = own
    (tmp_path / "fleetfit-data/doctor/unreadable").mkdir()
    code, text = patient_on(hetzner).command("doctor --launch --type mistyped")
    assert code != 0 and f"{vm} is gone" in text and hetzner.vms() == {}


def test_a_command_that_has_changed_is_believed_only_if_it_lists_the_vm(on_a_command, tmp_path):
    kill_a_trial(on_a_command('"$0" "$1"'))
    elsewhere = on_a_command('mkdir -p south; cd south; "$0" "$1"')
    elsewhere.fails("last trial", "does not list it")
    on_a_command('exec "$0" "$1"').finds("last trial", "passed", "is gone")
    assert not any((tmp_path / "vms").iterdir())


def test_a_listing_of_other_vms_fails_and_they_are_not_stopped(on_a_command, tmp_path):
    (tmp_path / "vms").mkdir()
    (tmp_path / "vms/vm-7-aaaaaaaa").touch()
    fleet = on_a_command('tee -a "$1.calls" | "$0" "$1"')
    fleet.fails("list", "2 VM(s)", flags=LAUNCH)
    assert "aaaaaaaa" not in (tmp_path / "terminate.calls").read_text()


def test_a_launch_with_no_answer_is_looked_for_by_later_runs(on_a_command, tmp_path):
    fleet = on_a_command('[ "$1" = launch ] && cat >late && exec sleep 5; "$0" "$1"')
    fleet.finds("stop", "cannot_tell", "no VM has shown", flags=LAUNCH)
    fleet.finds("last trial", "cannot_tell", "no VM has shown")
    subprocess.run(f"{CLOUD} launch <late", shell=True, cwd=tmp_path, check=True)
    fleet.finds("last trial", "passed", "is gone")
    assert not any((tmp_path / "vms").iterdir())
    on_a_command("exec sleep 5").fails("provider", "call_timeout")


def test_nothing_more_is_launched_after_ctrl_c(hetzner, patient_on):
    def interrupt(request):
        if request.is_launch:
            doctor.send_signal(signal.SIGINT)
            time.sleep(0.5)

    fleet, hetzner.sold_out, hetzner.before = patient_on(hetzner), {hetzner.zones[0]}, interrupt
    with spawn(fleet) as doctor:
        assert "interrupted" in doctor.communicate()[0]
    assert hetzner.launches == 0 and nothing_is_left(fleet)


def test_it_warns_if_it_may_be_unable_to_delete(gce, patient_on):
    def refuse(request):
        if "testIamPermissions" in request.path:
            raise Refusal(403, "forbidden")

    fleet, gce.before = patient_on(gce), refuse
    assert "If that to delete is missing" in fleet.command(f"doctor {LAUNCH}")[1]
