"""What is Hetzner's own: the allowance, the token, actions, and hourly billing."""

import re
import signal
import time

from harness import eventually

from mocks.hetzner import TOKEN
from mocks.server import Refusal


def test_a_thousand_vms_keep_within_the_allowance(hetzner, fleet_on):
    hetzner.boot_seconds = 3
    headroom = {"headroom": {"vms": 1000}}
    fleet = fleet_on(hetzner, poll_interval=None, calls_per_second=200, pool=headroom).start()

    def are_ready():
        time.sleep(1)
        return int(fleet.run("status")["pools"][0]["ready_vm_count"]) == 1000

    eventually(are_ready, 120)
    assert len(hetzner.requests) < 1200
    before, seconds = len(hetzner.requests), 45
    time.sleep(seconds)
    # Requests come back at one a second.
    assert 20 <= len(hetzner.requests) - before < seconds


def test_the_last_requests_are_kept_for_deleting(hetzner, fleet_on):
    fleet = fleet_on(hetzner).start()
    fleet.place(1)
    fleet.settles_on(1)
    hetzner.left = 100
    time.sleep(1)
    fleet.place(1, first=1)
    fleet.says("kept for deleting")
    fleet.leaves_nothing()
    assert hetzner.launches == 1


def test_a_launch_carries_the_settings(hetzner, fleet_on, tmp_path):
    (tmp_path / "secret").write_text("0123456789abcdef" * 2)
    attached = {"networks": ["backend"], "firewalls": ["only-ssh"], "ssh_keys": ["laptop", "12"]}
    fleet = fleet_on(
        hetzner,
        types=[{"image": "x86-only"}],
        pool={"ssh": {"secret_file": "secret"}},
        labels={"team": "render"},
        user_data="#!/bin/sh\r\necho hello",
        address="private",
        public_ipv4=False,
        **attached,
    ).start()
    assert fleet.run("place a cpu=1 --wait")["job"]["vm_address"].startswith("198.19.")
    [body] = [server["body"] for server in hetzner.servers.values()]
    assert [body[key] for key in attached] == [[7], [{"firewall": 7}], [7, 12]]
    assert (body["image"], body["labels"]["team"]) == ("x86-only", "render")
    assert "cert-authority" in body["user_data"]


def test_an_empty_vm_is_kept_for_its_paid_hour(hetzner, fleet_on):
    fleet = fleet_on(hetzner).start()
    first = fleet.run("place a cpu=1 --wait")["job"]["vm_id"]
    assert not fleet.run("release a")["closed_vm"]
    assert fleet.run("place b cpu=1")["job"]["vm_id"] == first


def test_a_creation_that_fails_later_gives_way_to_the_next_location(hetzner, fleet_on):
    hetzner.fails_late = {"fsn1"}
    fleet = fleet_on(hetzner).start()
    fleet.place(1)
    fleet.settles_on(1)
    assert list(hetzner.vms().values()) == ["nbg1"]
    fleet.says("error during placement")


def test_a_new_token_must_be_of_the_same_project(hetzner, fleet_on, tmp_path):
    fleet = fleet_on(hetzner, lost_after="200ms", visibility_timeout="200ms").start()
    fleet.place(1)
    fleet.settles_on(1)
    fleet.kill()
    servers, hetzner.servers, hetzner.token = hetzner.servers, {}, "dummy-of-another-project"
    hetzner.settings(tmp_path)
    fleet.start().says("use a token of their project")
    time.sleep(2)
    assert fleet.jobs() == ["job-0"]

    hetzner.servers, hetzner.token = servers, f"{TOKEN}-new"
    hetzner.settings(tmp_path)
    fleet.process.send_signal(signal.SIGHUP)
    fleet.place(1, first=1)
    fleet.settles_on(2)
    fleet.leaves_nothing()


def test_the_operators_word_covers_one_token(hetzner, fleet_on):
    fleet = fleet_on(hetzner).start()
    assert fleet.run("place a cpu=1 --wait")
    fleet.kill()
    hetzner.servers, hetzner.token = {}, "dummy-second"
    fleet = fleet_on(hetzner).start()
    word = eventually(lambda: re.search(r"vouch_for = \S*?(p-\w+)", fleet.log()))[1]
    fleet.kill()
    hetzner.token = "dummy-third"
    fleet = fleet_on(hetzner, vouch_for=word).start()
    fleet.says("use a token of their project")
    fleet.kill()
    hetzner.token = "dummy-second"
    assert fleet_on(hetzner, vouch_for=word).start().run("place b cpu=1 --wait")


def test_locked_servers_hold_up_no_other_and_a_deletion_takes_one_request(hetzner, fleet_on):
    fleet = fleet_on(hetzner).start()
    fleet.place(15)
    fleet.settles_on(15)
    locked, before = list(hetzner.vms())[:5], len(hetzner.requests)

    def refuse(request):
        if request.method == "DELETE" and request.path.rpartition("/")[2] in locked:
            raise Refusal(423, "locked")

    hetzner.before = refuse
    assert fleet.run("shutdown default --force")
    fleet.says("locked")
    eventually(lambda: len(fleet.listed("vms")) == 5)
    assert not [it for it in hetzner.requests[before:] if it.method == "GET" and not it.query]
    locked.clear()
    fleet.leaves_nothing()


def test_while_listings_fail_questions_by_id_keep_within_the_allowance(hetzner, fleet_on):
    fleet = fleet_on(hetzner).start()
    fleet.place(10)
    fleet.settles_on(10)
    before = len(hetzner.requests)

    def fail(request):
        if request.path.endswith("/servers"):
            raise Refusal(504, "timeout")

    hetzner.before = fail
    time.sleep(6)
    # There are two rounds before the first long pause.
    assert len(hetzner.requests) - before < 40
