"""What is Google's own: credentials, spot, GPUs, templates and zones that cannot be reached."""

import email
import json
import time

import pytest
from harness import eventually

from mocks import google_auth

SPOT = {"name": "spot", "instance_type": "e2-standard-2", "spot": True}


def launched(gce):
    [body] = [instance["body"] for instance in gce.instances.values()]
    return body


def test_a_launch_carries_the_settings(gce, fleet_on, tmp_path):
    (tmp_path / "secret").write_text("0123456789abcdef" * 2)
    gpus = {"capacity": {"cpu": 4, "gpu": 2}, "gpu_type": "nvidia-tesla-t4"}
    fleet = fleet_on(
        gce,
        types=[{"name": "n1-standard-4", "spot": True} | gpus],
        pool={"ssh": {"secret_file": "secret"}},
        subnetwork="workers",
        boot_disk_size="50Gi",
        boot_disk_type="pd-ssd",
        service_account="worker@trial.iam.gserviceaccount.com",
        network_tags=["ssh"],
        labels={"team": "render"},
        address="public",
    ).start()
    assert fleet.run("place a gpu=1 --wait")["job"]["vm_address"].startswith("198.18.")
    body = launched(gce)
    [disk], [accelerator], [item] = (
        body["disks"],
        body["guestAccelerators"],
        body["metadata"]["items"],
    )
    assert disk["autoDelete"] and disk["initializeParams"]["diskSizeGb"] == "50"
    assert accelerator["acceleratorCount"] == 2
    assert body["scheduling"] == {
        "automaticRestart": False,
        "provisioningModel": "SPOT",
        "onHostMaintenance": "TERMINATE",
        "instanceTerminationAction": "DELETE",
    }
    assert body["networkInterfaces"][0]["subnetwork"].endswith("us-central1/subnetworks/workers")
    assert item["key"] == "user-data" and "multipart/mixed" in item["value"]


def test_a_template_keeps_its_metadata_and_must_not_leave_disks(gce, fleet_on, tmp_path):
    (tmp_path / "secret").write_text("0123456789abcdef" * 2)
    more = {"address": "public", "pool": {"ssh": {"secret_file": "secret"}}}
    fleet = fleet_on(gce, image=None, instance_template="workers", **more).start()
    assert fleet.run("place a cpu=1 --wait")
    team, user_data = (item["value"] for item in launched(gce)["metadata"]["items"])
    parts = [part.get_payload(decode=True) for part in email.message_from_string(user_data).walk()]
    assert team == "a" and b"#!/bin/theirs" in parts and "cert-authority" in user_data
    code, text = fleet_on(gce, image=None, instance_template="keeps-its-disk").command("check")
    assert code != 0 and "auto-delete on every disk" in text


def test_a_preempted_vm_is_lost_with_that_reason(gce, fleet_on):
    fleet = fleet_on(gce, types=[SPOT]).start()
    assert fleet.run("place a cpu=1 --wait")
    gce.remove(*gce.vms(), cause="compute.instances.preempted")
    fleet.settles_on(0)
    assert "pre-empted" in fleet.run("jobs a")["job"]["reason"]


def test_a_stopped_vm_is_deleted_and_one_due_for_maintenance_drains(gce, fleet_on):
    fleet = fleet_on(gce, types=[SPOT]).start()
    fleet.place(2)
    fleet.settles_on(2)
    stopped, due = gce.instances.values()
    stopped["shown"] = {"status": "TERMINATED"}
    window = {"windowStartTime": "2099-01-01T00:00:00Z"}
    due["shown"] = {"resourceStatus": {"upcomingMaintenance": window}}
    fleet.settles_on(1)
    eventually(lambda: fleet.listed("vms")[0]["state"] == "VM_STATE_DRAINING")


def test_a_zone_that_cannot_be_listed_loses_nothing(gce, fleet_on):
    fleet = fleet_on(gce, lost_after="200ms", visibility_timeout="200ms").start()
    fleet.place(1)
    fleet.settles_on(1)
    gce.unreachable = [gce.zones[0]]
    fleet.says("cannot reach")
    time.sleep(1)
    assert fleet.jobs() == ["job-0"]
    gce.unreachable = ["asia-east1-a"]
    fleet.leaves_nothing()


def test_a_deletion_that_fails_later_is_told_and_repeated(gce, fleet_on):
    fleet = fleet_on(gce).start()
    assert fleet.run("place a cpu=1 --wait")
    gce.fails_deletions = True
    assert fleet.run("release a")
    fleet.says("is being tried again: There are not enough")
    gce.fails_deletions = False
    fleet.leaves_nothing()


def test_spot_prices_are_kept_current(gce, fleet_on):
    fleet = fleet_on(gce, types=[SPOT | {"price_per_hour": 1}], spot_price_interval="1s").start()

    def costs(price):
        return fleet.run("status")["pools"][0]["vm_types"][0]["price_per_hour"] == price

    eventually(lambda: costs(0.016))
    gce.spot_share = 0.5
    eventually(lambda: costs(0.032))


def test_a_revoked_token_is_replaced(gce, fleet_on):
    fleet = fleet_on(gce, poll_interval="1h").start()
    eventually(lambda: any("aggregated" in request.path for request in gce.requests))
    gce.token += "-new"
    fleet.place(1)
    eventually(gce.vms)


@pytest.mark.parametrize("kind", ["user", "federated", "impersonated", "metadata"])
def test_the_standard_credentials(gce, fleet_on, tmp_path, monkeypatch, kind):
    (tmp_path / "subject").write_text(google_auth.SUBJECT_TOKEN)
    user = {"type": "authorized_user", "client_id": "a", "client_secret": "b"}
    user |= {"refresh_token": google_auth.REFRESH_TOKEN, "token_uri": f"{gce.url}/token"}
    federated = {"type": "external_account", "audience": "a", "subject_token_type": "b"}
    federated |= {"token_url": f"{gce.url}/token", "credential_source": {"file": "subject"}}
    impersonated = {"service_account_impersonation_url": f"{gce.url}/a:generateAccessToken"}
    impersonated |= {"type": "impersonated_service_account", "source_credentials": user}
    files = {"user": user, "federated": federated, "impersonated": impersonated}
    monkeypatch.setenv("CLOUDSDK_CONFIG", str(tmp_path))
    if kind in files:
        (tmp_path / "application_default_credentials.json").write_text(json.dumps(files[kind]))
    else:
        # The mock stands in for the metadata server.
        monkeypatch.setenv("GCE_METADATA_HOST", gce.url.removeprefix("http://"))
        monkeypatch.delenv("NO_GCE_CHECK")
    code, text = fleet_on(gce, credentials_file=None).command("check")
    assert code == 0, text
