"""`init` and `types`, and then the commands that `init` prints, as typed."""

import email
import json
import re

import boto3
import pytest
from harness import Daemon

from mocks.gce import PROJECT


@pytest.fixture
def flags(cloud, tmp_path_factory, monkeypatch):
    """The cloud's name and where its mock is. Its credentials are in the usual variable."""
    settings = cloud.settings(tmp_path_factory.mktemp("credentials"))
    if "token_file" in settings:
        monkeypatch.setenv("HCLOUD_TOKEN", cloud.token)
        return f"hetzner --endpoint {settings['endpoint']}"
    monkeypatch.setenv("GOOGLE_APPLICATION_CREDENTIALS", settings["credentials_file"])
    return f"gce --project {PROJECT} --endpoint {cloud.url}"


def trial(typed, folder, flags, count_vms):
    printed = typed(f"init {flags}")
    assert count_vms() == 0 and "fleetfit serve --config fleetfit.toml" in printed
    assert (folder / "ssh.secret").stat().st_mode & 0o077 == 0
    typed("check --config fleetfit.toml")
    daemon = Daemon(folder, (folder / "fleetfit.toml").read_text()).start()
    try:
        assert daemon.run("place a cpu=1 memory=1Gi --wait") and count_vms() == 1
        assert daemon.run(re.search("fleetfit (shutdown .*)", printed)[1]) is not None
        assert count_vms() == 0
    finally:
        daemon.kill()


def test_from_an_empty_folder_to_a_fleet(cloud, flags, typed, tmp_path):
    trial(typed, tmp_path, flags, lambda: len(cloud.vms()))
    assert "max_price_per_hour = " in (tmp_path / "fleetfit.toml").read_text()


def test_from_an_empty_folder_to_a_fleet_on_ec2(moto, typed, tmp_path):
    ec2 = boto3.client("ec2", "us-east-1", endpoint_url=moto)

    def count_vms():
        running = [{"Name": "instance-state-name", "Values": ["running"]}]
        return len(ec2.describe_instances(Filters=running)["Reservations"])

    trial(typed, tmp_path, f"ec2 --endpoint {moto}", count_vms)
    [listed] = json.loads(typed("types g4dn.xlarge --json"))["types"]
    assert listed["capacity"] == {"cpu": "4", "gpu": "1", "memory": "16Gi"}
    # moto has a spot market, and no Price List.
    assert listed["price_per_hour"] is None and listed["spot_price_per_hour"] > 0


def test_with_containers_each_vm_is_told_to_install_podman(hetzner, typed, tmp_path, monkeypatch):
    monkeypatch.setenv("HCLOUD_TOKEN", hetzner.token)
    scripts, endpoint = [], hetzner.settings(tmp_path)["endpoint"]

    def count_vms():
        for server in hetzner.servers.values():
            parts = email.message_from_string(server["body"]["user_data"]).get_payload()
            scripts.extend(it.get_payload(decode=True) for it in parts)
        return len(hetzner.vms())

    trial(typed, tmp_path, f"hetzner --containers --endpoint {endpoint}", count_vms)
    assert scripts[0] == (tmp_path / "containers.sh").read_bytes() and b"podman" in scripts[0]
    assert "yourself" in typed("init local --containers --out other.toml", code=2)


def test_init_overwrites_nothing(flags, typed, tmp_path):
    for name in ("fleetfit.toml", "ssh.secret"):
        (tmp_path / name).write_text("mine" * 10)
    assert "was left alone" in typed(f"init {flags}", code=4)
    typed(f"init {flags} --out other.toml")
    assert {(tmp_path / it).read_text() for it in ("fleetfit.toml", "ssh.secret")} == {"mine" * 10}


def test_types_are_filtered_priced_and_fit_a_pool(cloud, flags, typed, tmp_path):
    def prices(more):
        types = json.loads(typed(f"types {flags} {more} --json"))["types"]
        return {it["name"]: it["price_per_hour"] for it in types}

    if flags.startswith("hetzner"):
        assert prices("cx --min cpu=4 --max memory=8Gi") == {"cx33": 0.0108}
        assert prices("--min cpu=16") == {"ccx63": None}
    else:
        assert prices("*-4 --max gpu=0") == {"e2-standard-4": 0.128, "n1-standard-4": None}
        assert prices("--min gpu=1") == {"g2-standard-4": 0.648}
    assert "no price" in typed(f"types {flags}")
    assert len(prices("--arch arm")) == 1
    typed(f"init {flags}")
    settings = (tmp_path / "fleetfit.toml").read_text()
    # It is sold out.
    assert "cx43" not in settings
    tables = typed(f"types {cloud.small[:2]} --toml --spot")
    assert "[[" in tables
    (tmp_path / "fleetfit.toml").write_text(settings + tables)
    typed("check --config fleetfit.toml")
    assert "not mem" in typed("types --max mem=4Gi", code=2)
