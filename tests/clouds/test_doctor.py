"""`fleetfit doctor`: each check passes on a sound cloud, and fails with its remedy on one that is not."""

import hashlib
import json
import re
from datetime import UTC, datetime, timedelta
from pathlib import Path

import boto3
import pytest
from harness import free_address

from mocks import google_auth
from mocks.ec2 import documented_actions

SOURCE = Path(__file__).parents[2] / "crates/provider/src"
ORDER = "settings secrets ssh connection clock identity expiry permissions quotas types image route firewall ports leftovers"
TOO_LARGE = [{"capacity": {"cpu": 1, "memory": "64Gi"}}]


def test_a_sound_pool_passes_and_nothing_is_made(any_cloud, patient_on, tmp_path):
    fleet = patient_on(any_cloud)
    before, lines = set(tmp_path.iterdir()), fleet.doctor()["checks"]
    assert list(dict.fromkeys(it["check"] for it in lines)) == ORDER.split()
    unsure = [it["check"] for it in lines if it["result"] != "passed"]
    assert unsure == ["quotas"] * (any_cloud.small == "cx23"), lines
    assert any_cloud.launches == 0 and set(tmp_path.iterdir()) == before


def test_what_can_be_wrong_on_any_cloud(any_cloud, patient_on):
    patient_on(any_cloud, types=TOO_LARGE).fails("types", "memory = 64Gi", "lower its capacity")
    patient_on(any_cloud, types=[{"name": "z9-huge"}]).fails("types", "z9-huge", "fleetfit types")
    patient_on(any_cloud, image="ami-1").fails("image", "no image", "set image")
    patient_on(
        any_cloud,
        address="private",
        **({"networks": ["backend"]} if any_cloud.small == "cx23" else {}),
    ).finds("route", "cannot_tell", "private addresses")
    unreachable = patient_on(any_cloud, endpoint=f"http://{free_address()}")
    unreachable.fails("connection", "refused", "HTTPS_PROXY")
    any_cloud.lead = 600
    patient_on(any_cloud).fails("clock", "behind", "timedatectl")


def test_what_can_be_wrong_on_this_machine(hetzner, patient_on, tmp_path, monkeypatch):
    patient_on(hetzner, pool={"max_vm": 1}).fails("settings", "max_vm")
    patient_on(hetzner, pool={"ssh": {"secret_file": "none"}}).fails("secrets", "ssh.secret_file")
    fleet = patient_on(hetzner)
    monkeypatch.setenv("PATH", str(tmp_path))
    fleet.fails("ssh", "install the OpenSSH client")
    (tmp_path / "fleetfit.toml").unlink()
    fleet.fails("settings", "fleetfit init")


def test_vms_that_no_daemon_looks_after_are_told_with_their_cost(any_cloud, patient_on):
    fleet = patient_on(any_cloud, types=[{"price_per_hour": 0.5}]).start()
    fleet_id = fleet.run("status")["fleet_id"]
    assert fleet.run("place a cpu=1 --wait") and fleet.doctor()["ok"]
    fleet.kill()
    [vm] = any_cloud.vms()
    fleet.fails("leftovers", "no daemon is running", vm, "an hour", "fleetfit shutdown")
    fleet.fails("leftovers", vm, f"--known-fleet {fleet_id}", flags="--data-dir elsewhere")
    assert fleet.doctor(f"--data-dir elsewhere --known-fleet {fleet_id}")["ok"]
    assert list(any_cloud.vms()) == [vm]


def test_on_hetzner(hetzner, patient_on):
    patient_on(hetzner, image="9").fails("image", "160Gi", "a larger type")
    patient_on(hetzner, image="3", types=[{"name": "cax11"}]).fails("image", "which is arm")
    patient_on(hetzner, types=[{"name": "cx43"}]).fails("types", "sold out", "fleetfit types")
    patient_on(hetzner, networks=["none"]).fails("route", "which the project lacks")
    fleet = patient_on(hetzner, firewalls=["only-ssh"], pool={"ports": "7000-7009"})
    fleet.fails("ports", "hcloud firewall add-rule only-ssh", "--protocol udp --port 7000-7009")
    hetzner.rules[0]["source_ips"] = ["203.0.113.0/24"]
    fleet.finds("firewall", "cannot_tell", "only 203.0.113.0/24")
    hetzner.applied_to = [{"type": "label_selector", "label_selector": {"selector": "env"}}]
    patient_on(hetzner).finds("firewall", "cannot_tell", "by their labels")
    fleet = patient_on(hetzner, firewalls=["only-ssh"])
    hetzner.rules, hetzner.is_read_only = [], True
    fleet.fails("firewall", "--protocol tcp --port 22")
    fleet.fails("permissions", "Read & Write")
    hetzner.token = "another"
    fleet.fails("identity", "make a new one")


def test_on_gce(gce, patient_on):
    debian = "projects/debian-cloud/global/images/family/debian-13"
    patient_on(gce, image=debian).fails("image", "no cloud-init", "Ubuntu")
    patient_on(gce, image="large", boot_disk_size="30Gi").fails("image", "100Gi", "boot_disk_size")
    patient_on(gce, types=[{"name": "t2a-standard-2"}]).fails("image", "is not for arm")
    patient_on(gce, network="none").fails("route", "no network", "set network")
    patient_on(gce, pool={"ports": "7000-7009"}).fails("ports", "--allow udp:7000-7009")
    gce.project_metadata = {"enable-oslogin": "True"}
    assert patient_on(gce, metadata={"enable-oslogin": "FALSE"}, subnetwork="workers").doctor()[
        "ok"
    ]
    fleet = patient_on(gce)
    fleet.fails("image", "OS Login is on", 'enable-oslogin = "FALSE"')
    gce.cpu_quota, gce.routes[0]["destRange"] = 5, "199.36.153.8/30"
    fleet.fails("quotas", "CPUS of us-central1 is 5", "3 VM(s)", "lower max_vms")
    fleet.fails("route", "gcloud compute routes create")
    ssh = gce.firewalls[0]
    denial = {"priority": 1000, "sourceRanges": ["0.0.0.0/0"], "denied": [{"IPProtocol": "all"}]}
    for gce.firewalls in (
        [ssh | {"targetTags": ["web"]}],
        [ssh | {"disabled": True}],
        [ssh, denial],
    ):
        fleet.fails("firewall", "gcloud compute firewall-rules create", "--allow tcp:22")
    udp = {"allowed": [{"IPProtocol": "udp"}]}
    gce.firewalls = [ssh | udp, ssh]
    fleet.finds("ports", "passed", "but tcp is closed")
    gce.firewalls = [ssh, denial | {"sourceRanges": ["0.0.0.0/1"]}]
    fleet.finds("firewall", "cannot_tell", "such as 0.0.0.0/1")
    gce.role -= {"compute.instances.delete", "compute.disks.create", "compute.firewalls.list"}
    fleet.fails("permissions", "compute.instances.delete, compute.disks.create", "grant the role")
    fleet.finds("firewall", "cannot_tell", "compute.firewalls.list")
    gce.grants_tokens = False
    fleet.fails("identity", "gcloud auth application-default login")


def test_on_ec2(ec2, patient_on):
    patient_on(ec2, image=ec2.new_image("bottlerocket-aws")).fails("image", "no cloud-init")
    x86 = next(
        it["ImageId"]
        for it in ec2.api.describe_images()["Images"]
        if it["Architecture"] == "x86_64"
    )
    patient_on(ec2, image=x86, types=[{"name": "m7g.large"}]).fails("image", "is not for arm")
    patient_on(ec2, root_volume_size="1Gi").fails("image", "raise root_volume_size")
    patient_on(ec2, root_volume_size="50Gi", root_device="/dev/xvda").fails("image", "/dev/sda1")
    patient_on(ec2, security_groups=[]).fails("firewall", "port 22", "make a security group")
    patient_on(ec2, security_groups=["sg-1"]).fails("firewall", "set security_groups")
    patient_on(ec2, subnets=["subnet-1"]).fails("route", "describe-subnets")
    vpc = ec2.api.create_vpc(CidrBlock="10.0.0.0/16")["Vpc"]["VpcId"]
    subnet = ec2.api.create_subnet(VpcId=vpc, CidrBlock="10.0.0.0/24")["Subnet"]["SubnetId"]
    gateway = ec2.api.create_internet_gateway()["InternetGateway"]["InternetGatewayId"]
    [table] = ec2.api.describe_route_tables(Filters=[{"Name": "vpc-id", "Values": [vpc]}])[
        "RouteTables"
    ]
    ec2.api.create_route(
        RouteTableId=table["RouteTableId"], DestinationIpv6CidrBlock="::/0", GatewayId=gateway
    )
    fleet = patient_on(ec2, subnets=[subnet])
    fleet.fails("route", "no route to an internet gateway", "0.0.0.0/0")
    fleet.fails("firewall", f"set security_groups to groups of {vpc}")

    fleet = patient_on(ec2, pool={"ports": "7000-7009"})
    ec2.allow("udp", 7000, 7008)
    fleet.fails("ports", f"--group-id {ec2.group} --protocol udp --port 7000-7009")
    ec2.vcpu_quota, ec2.plan = 5, "FREE"
    fleet.fails("quotas", "5 vCPUs", "need 6", "lower max_vms")
    fleet.fails("types", "Free plan", "m7i-flex.large")
    ec2.accepts_keys = False
    fleet.fails("identity", "aws login")


@pytest.mark.parametrize(
    "lacking",
    [
        "ec2:DescribeInstances",
        "ec2:RunInstances",
        "ec2:CreateTags",
        "ec2:TerminateInstances",
        "ec2:DescribeInstanceStatus",
        "iam:SimulatePrincipalPolicy",
        "ssm:GetParameters",
    ],
)
def test_a_permission_that_is_missing_on_ec2_is_named(ec2, patient_on, lacking):
    ssm = boto3.client("ssm", "us-east-1", endpoint_url=ec2.moto)
    ssm.put_parameter(Name="/image", Value=ec2.image, Type="String")
    ec2.policy.remove(lacking)
    patient_on(ec2, image="resolve:ssm:/image").fails("permissions", lacking, "IAM policy")


def test_the_manuals_policy_has_every_call_that_the_source_makes_and_no_other():
    source = "".join(it.read_text() for it in SOURCE.glob("ec2/**/*.rs"))
    calls = re.findall(
        r'(?:Query::new\(|ask\(\s*&[\w.()]+,\s*|Self::\w+ => )"([A-Z][a-z]+[A-Z]\w+)"', source
    )
    # The first two are needed by a launch, and the last needs no permission.
    expected = {"CreateTags", "PassRole", *calls} - {"GetCallerIdentity"}
    assert {it.split(":")[1] for it in documented_actions()} == expected


def test_the_manuals_role_has_every_permission_that_is_asked_about(gce):
    asked = set(
        re.findall(r'"(compute\.\w+\.\w+)"', (SOURCE / "gce/exam/permissions.rs").read_text())
    )
    assert len(asked) > 10 and asked <= gce.role


def warns_everywhere(fleet, words):
    code, text = fleet.command("check")
    assert code == 0 and words in text and "max_vm_lifetime" in text, text
    fleet.start().says(words)


def test_temporary_aws_keys_are_warned_of(ec2, patient_on, monkeypatch):
    monkeypatch.setenv("AWS_SESSION_TOKEN", "dummy")
    assert patient_on(ec2, pool={"max_vm_lifetime": "1h"}).doctor()["ok"]
    patient_on(ec2).fails("expiry", "temporary keys", "max_vm_lifetime")
    warns_everywhere(patient_on(ec2), "temporary keys")


def test_aws_login_is_warned_of(ec2, patient_on, monkeypatch, tmp_path):
    session = "arn:aws:iam::123456789012:user/dummy"
    keys = {"accessKeyId": "DUMMY", "secretAccessKey": "dummy", "sessionToken": "dummy"}
    keys |= {
        "accountId": "123456789012",
        "expiresAt": f"{datetime.now(UTC) + timedelta(hours=1):%FT%TZ}",
    }
    cached = {"accessToken": keys} | dict.fromkeys(
        ["tokenType", "refreshToken", "idToken", "clientId", "dpopKey"], "dummy"
    )
    (tmp_path / f"{hashlib.sha256(session.encode()).hexdigest()}.json").write_text(
        json.dumps(cached)
    )
    (tmp_path / "aws").write_text(f"[default]\nlogin_session = {session}")
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "aws"))
    monkeypatch.setenv("AWS_LOGIN_CACHE_DIRECTORY", str(tmp_path))
    patient_on(ec2).fails("expiry", "at most 12 hours")


def test_keys_from_a_program_may_rest_on_a_login(ec2, patient_on, monkeypatch, tmp_path):
    keys = {"Version": 1, "AccessKeyId": "DUMMY", "SecretAccessKey": "dummy"}
    keys["Expiration"] = f"{datetime.now(UTC) + timedelta(hours=1):%FT%TZ}"
    (tmp_path / "keys").write_text(json.dumps(keys))
    (tmp_path / "aws").write_text(f"[default]\ncredential_process = cat {tmp_path}/keys")
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "aws"))
    patient_on(ec2).finds("expiry", "cannot_tell", "a person's login")


def test_a_persons_login_to_google_is_warned_of(gce, patient_on, tmp_path):
    user = {"type": "authorized_user", "client_id": "a", "client_secret": "b"}
    user |= {"refresh_token": google_auth.REFRESH_TOKEN, "token_uri": f"{gce.url}/token"}
    (tmp_path / "user.json").write_text(json.dumps(user))
    fleet = patient_on(gce, credentials_file="user.json")
    fleet.finds("expiry", "cannot_tell", "a person's login", "service account")
    warns_everywhere(fleet, "a person's login")
