"""A daemon on each cloud survives its faults, and leaks nothing."""

import random
import threading
import time

import pytest
from harness import eventually

from mocks.server import Hangup, Refusal


@pytest.mark.parametrize("fault", [Hangup(), Refusal(503, "unavailable")])
def test_lost_replies(cloud, fleet_on, fault):
    seen = set()

    def lose_the_first_of_each(request):
        call = (request.method, request.path, request.body)
        if (request.is_launch or request.method == "DELETE") and call not in seen:
            seen.add(call)
            raise fault

    cloud.after = lose_the_first_of_each
    fleet = fleet_on(cloud).start()
    fleet.place(3)
    fleet.settles_on(3)
    fleet.leaves_nothing()


def test_paging_while_vms_are_deleted(cloud, fleet_on):
    fleet = fleet_on(cloud, burst=200, lost_after="1ms", visibility_timeout="1ms").start()
    fleet.place(110)
    fleet.settles_on(110)
    doomed, asked = list(cloud.vms())[:6], len(cloud.requests)
    vms = {vm["vm_id"] for vm in fleet.listed("vms") if vm["provider_id"] not in doomed}
    kept = {job["job_id"] for job in fleet.listed("jobs") if job["vm_id"] in vms}
    left = doomed.copy()

    def delete_between_pages(request):
        if left and request.path.endswith(("/servers", "/instances")):
            cloud.remove(left.pop())

    cloud.after = delete_between_pages
    fleet.settles_on(104)
    assert {job["job_id"] for job in fleet.listed("jobs")} == kept
    # No listing missed any other, or it would have been asked about by its id.
    by_id = {request.path.rpartition("/")[2] for request in cloud.requests[asked:]}
    assert not by_id & {id.rpartition("/")[2] for id in cloud.vms()}
    fleet.leaves_nothing()


def test_throttling(cloud, fleet_on):
    fleet = fleet_on(cloud, lost_after="500ms").start()
    fleet.place(2)
    fleet.settles_on(2)
    chance, ends = random.Random(1), time.monotonic() + 4

    def throttle(request):
        if time.monotonic() < ends or chance.random() < 0.25:
            raise cloud.throttled

    cloud.before = throttle
    fleet.place(3, first=2)
    fleet.settles_on(5)
    fleet.leaves_nothing()


def test_a_sold_out_zone(cloud, fleet_on):
    cloud.sold_out = {cloud.zones[0]}
    fleet = fleet_on(cloud, poll_interval=None).start()
    fleet.place(3)
    fleet.settles_on(3)
    assert set(cloud.vms().values()) == {cloud.zones[1]}
    fleet.says("NO_CAPACITY")
    fleet.leaves_nothing()


@pytest.mark.parametrize("hook", ["before", "after"])
@pytest.mark.parametrize("is_still_wanted", [True, False])
def test_a_sigkill_in_mid_launch(cloud, fleet_on, hook, is_still_wanted):
    held, let_go = threading.Semaphore(0), threading.Event()

    def hold(request):
        if request.is_launch and not let_go.is_set():
            held.release()
            let_go.wait(30)

    setattr(cloud, hook, hold)
    fleet = fleet_on(cloud).start()
    fleet.place(2)
    assert held.acquire(timeout=30) and held.acquire(timeout=30)
    if not is_still_wanted:
        assert fleet.run("release job-1")
    fleet.kill()
    let_go.set()
    eventually(lambda: cloud.launches == 2)
    fleet.start().settles_on(2 if is_still_wanted else 1)
    assert cloud.launches == 2
    fleet.leaves_nothing()


def test_another_fleets_vms_are_left_alone(cloud, fleet_on):
    first = fleet_on(cloud).start()
    first.place(1)
    first.settles_on(1)
    first.kill()
    (first.folder / "fleetfit-data").rename(first.folder / "elsewhere")
    theirs, second = cloud.vms(), fleet_on(cloud).start()
    assert second.run("place mine cpu=1 --wait")
    assert second.run("shutdown default --force --wait") is not None
    assert cloud.vms() == theirs
