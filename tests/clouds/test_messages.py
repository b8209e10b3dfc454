"""Each usual mistake gets its cause and its remedy, and no secret is shown."""

import json
import socket

import pytest

from mocks.server import Refusal


def refuses(fleet, *parts):
    code, text = fleet.command("check")
    assert code != 0 and all(part in text for part in parts), text
    assert "dummy" not in text and "PRIVATE KEY" not in text


def test_on_hetzner(hetzner, fleet_on):
    refuses(fleet_on(hetzner, token_file=None), "HCLOUD_TOKEN is not set", "Hetzner Console")
    refuses(fleet_on(hetzner, token_file=hetzner.token), "looks like the secret itself")
    refuses(fleet_on(hetzner, image="windows"), 'no image "windows"', "hcloud image list")
    refuses(fleet_on(hetzner, types=[{"name": "cax11"}], image="3"), "which is arm")
    refuses(fleet_on(hetzner, types=[{"name": "cx1"}]), "no server type", "fleetfit types")
    refuses(fleet_on(hetzner, locations=["mars1"]), "mars1", "hcloud location list")
    refuses(fleet_on(hetzner, firewalls=["open"]), "which the project lacks")
    refuses(fleet_on(hetzner, types=[{"spot": True}]), "spot", "means nothing")
    fleet = fleet_on(hetzner)
    hetzner.token = "another"
    refuses(fleet, "unauthorized", "make a new one")


@pytest.mark.parametrize(
    ("key", "value", "remedy"),
    [("is_read_only", True, "Read & Write"), ("server_limit", 0, "under Limits")],
)
def test_what_only_a_launch_shows_on_hetzner(hetzner, fleet_on, key, value, remedy):
    setattr(hetzner, key, value)
    fleet = fleet_on(hetzner).start()
    fleet.place(1)
    fleet.says(remedy)


def test_on_gce(gce, fleet_on):
    login = "gcloud auth application-default login"
    refuses(fleet_on(gce, credentials_file=None), "no Google credentials", login)
    key = json.dumps({"refresh_token": "dummy"})
    refuses(fleet_on(gce, credentials_file=key), "looks like the secret itself")
    refuses(fleet_on(gce, image="ubuntu-2404-lts-arm64"), "is not for x86")
    refuses(fleet_on(gce, image="windows"), "no image", "gcloud compute images list")
    refuses(fleet_on(gce, types=[{"name": "t2a-standard-2"}]), "is not for arm")
    refuses(fleet_on(gce, types=[{"name": "e9"}]), "no machine type", "fleetfit types")
    refuses(fleet_on(gce, types=[{"capacity": {"gpu": 1}}]), "gpu_type")
    refuses(fleet_on(gce, project="another-project"), "projects/another-project")
    gce.cpu_quota = 0
    refuses(fleet_on(gce), "quota CPUS of us-central1 is 0", "Quotas")
    gce.role.remove("compute.instances.list")
    refuses(fleet_on(gce), "compute.instances.list", "grant that permission")
    gce.grants_tokens = False
    refuses(fleet_on(gce), "expired", login)


def test_a_refusal_that_quotes_a_secret_is_cut(cloud, fleet_on):
    def quote(request):
        if request.is_launch:
            raise Refusal(400, "invalid", f"bad: export PASSWORD=hunter2, with {cloud.token}")

    cloud.before = quote
    fleet = fleet_on(cloud, user_data="export PASSWORD=hunter2").start()
    fleet.place(1)
    fleet.says("bad: <hidden>")
    shown = fleet.log() + json.dumps(fleet.run("status"))
    assert "hunter2" not in shown and cloud.token not in shown


@pytest.mark.parametrize("kind", ["hetzner", "gce", "ec2"])
def test_https_goes_through_the_proxy(hetzner, gce, fleet_on, monkeypatch, kind):
    fleet = fleet_on(gce if kind == "gce" else hetzner, endpoint="https://127.0.0.1:1")
    if kind == "ec2":
        ec2 = {"region": "us-east-1", "image": "ami-1", "token_file": None, "locations": None}
        fleet = fleet_on(hetzner, kind="ec2", endpoint="https://127.0.0.1:1", **ec2)
    with socket.create_server(("127.0.0.1", 0)) as proxy:
        proxy.settimeout(30)
        monkeypatch.setenv("HTTPS_PROXY", f"http://127.0.0.1:{proxy.getsockname()[1]}")
        fleet.start()
        with proxy.accept()[0] as connection:
            assert connection.recv(100).startswith(b"CONNECT 127.0.0.1:1 ")
