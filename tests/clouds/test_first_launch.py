"""What each cloud and its stock images need of a first launch, and the lifetime that a launch carries."""

import base64
import configparser
import email
import os
import re
import subprocess
import time
import tomllib

import pytest

from mocks.gce import PROJECT


def launch(fleet):
    """Gives the request that launched a VM."""
    assert fleet.start().run("place a cpu=1 --wait --timeout 30s")
    fleet.kill()
    cloud = fleet.cloud
    if hasattr(cloud, "queries"):
        return [it for it in cloud.queries if "ClientToken" in it][-1]
    return list((getattr(cloud, "servers", None) or cloud.instances).values())[-1]["body"]


def parts(request):
    """Those of its user data, by their names or else by their contents."""
    items = {it["key"]: it["value"] for it in request.get("metadata", {}).get("items", [])}
    text = (
        items.get("user-data")
        or request.get("user_data")
        or base64.b64decode(request["UserData"]).decode()
    )
    found = [it for it in email.message_from_string(text).walk() if not it.is_multipart()]
    return {it.get_filename() or it.get_payload(decode=True).decode(): it for it in found}


def run_in(root, part, **programs):
    """Runs a part's script with /etc, /run and /var under `root`, and with these lines in place of programs."""
    for folder in ("etc/default", "run/systemd/system", "var/lib"):
        (root / folder).mkdir(parents=True, exist_ok=True)
    for name, line in programs.items():
        (root / name).write_text(f"#!/bin/sh\n{line}")
        (root / name).chmod(0o755)
    script = re.sub("/(etc|run|var)/", rf"{root}\g<0>", part.get_payload())
    variables = {"PATH": f"{root}:{os.environ['PATH']}"}
    return subprocess.check_output(["sh", "-c", script], env=variables, text=True)


def test_googles_agent_is_told_to_keep_the_host_key(gce, patient_on, tmp_path):
    hook = parts(launch(patient_on(gce)))["fleetfit-host-key"]
    assert hook.get_content_type() == "text/cloud-boothook"
    (tmp_path / "etc/default").mkdir(parents=True)
    shipped = tmp_path / "etc/default/instance_configs.cfg"
    shipped.write_text("[InstanceSetup]\nset_host_keys = true\nset_multiqueue = true")
    for _boot in range(2):
        run_in(tmp_path, hook)
    for file in (shipped, shipped.with_suffix(".cfg.template")):
        settings = configparser.ConfigParser(strict=False)
        settings.read(file)
        assert settings["InstanceSetup"]["set_host_keys"] == "false"
    assert shipped.read_text().count("false") == 1 and "set_multiqueue" in shipped.read_text()


def test_a_templates_encoded_user_data_and_its_os_login(gce, patient_on):
    template = {"image": None, "instance_template": "encoded"}
    code, text = patient_on(gce, **template).command("check")
    assert code != 0 and "OS Login is on in the metadata of the template" in text
    request = launch(patient_on(gce, metadata={"enable-oslogin": "FALSE"}, **template))
    items = {it["key"]: it["value"] for it in request["metadata"]["items"]}
    assert "#!/bin/theirs" in parts(request) and "user-data-encoding" not in items
    assert items["enable-oslogin"] == "FALSE"


def test_init_gce_gives_a_fast_disk_that_holds_its_image(
    gce, fleet_on, typed, tmp_path, monkeypatch
):
    code, text = fleet_on(gce, image="large", boot_disk_size="30Gi").command("check")
    assert code != 0 and "raise boot_disk_size" in text
    monkeypatch.setenv("GOOGLE_APPLICATION_CREDENTIALS", "key.json")
    typed(f"init gce --project {PROJECT} --endpoint {gce.url} --image large --out new.toml")
    provider = tomllib.loads((tmp_path / "new.toml").read_text())["pools"]["default"]["provider"]
    assert provider["boot_disk_type"] == "pd-balanced" and "boot_disk_size" not in provider


def test_init_ec2_works_on_the_free_plan_whether_or_not_it_may_ask(ec2, fleet_on, typed, tmp_path):
    subnet, ec2.plan = ec2.api.describe_subnets()["Subnets"][0]["SubnetId"], "FREE"
    typed(f"init ec2 --endpoint {ec2.url} --subnet {subnet} --out asked.toml")
    pool = tomllib.loads((tmp_path / "asked.toml").read_text())["pools"]["default"]
    assert ([it["name"] for it in pool["vm_types"]], pool["max_vms"]) == (["m7i-flex.large"], 2)
    ec2.policy.remove("freetier:GetAccountPlanState")
    fleet = fleet_on(ec2)
    typed(f"init ec2 --endpoint {ec2.url} --subnet {subnet} --out blind.toml")
    (tmp_path / "blind.toml").replace(tmp_path / "fleetfit.toml")
    request = launch(fleet)
    assert (request["InstanceType"], request["NetworkInterface.1.SubnetId"]) == (
        "m7i-flex.large",
        subnet,
    )


@pytest.mark.parametrize(
    ("name", "setting", "credits"),
    [
        ("t3.large", None, "standard"),
        ("t4g.small", "unlimited", "unlimited"),
        ("trn1.2xlarge", None, None),
    ],
)
def test_a_burstable_vm_costs_only_its_price_unless_told_otherwise(
    ec2, fleet_on, name, setting, credits
):
    request = launch(fleet_on(ec2, types=[{"name": name}], cpu_credits=setting))
    assert request.get("CreditSpecification.CpuCredits") == credits


@pytest.mark.parametrize(
    "shown", [None, {"deprecation": {"unavailable_after": "2020-01-01T00:00:00Z"}}]
)
def test_a_type_that_hetzner_has_withdrawn_still_has_a_price(hetzner, fleet_on, shown):
    hetzner.withdrawn = {"cx23": shown}
    code, text = fleet_on(hetzner).command("check")
    assert (
        code != 0
        and "no server type" in text
        and "cx23" not in fleet_on(hetzner).command("types")[1]
    )


def test_init_hetzner_has_a_family_to_fall_back_on(hetzner, fleet_on, typed, tmp_path):
    fleet = fleet_on(hetzner)
    typed(f"init hetzner --endpoint {hetzner.url}/v1 --token-file token --out new.toml")
    (tmp_path / "new.toml").replace(tmp_path / "fleetfit.toml")
    hetzner.withdrawn = {"cx23": {}, "cx33": {}, "cx53": {}}
    assert launch(fleet)["server_type"] == "cpx22"
    assert fleet.start().run("status")["pools"][0]["short_vm_types"]


def test_roots_expired_password_is_renewed_before_the_operators_scripts(
    hetzner, patient_on, tmp_path
):
    script = parts(launch(patient_on(hetzner)))["00-fleetfit"]
    said = [
        run_in(tmp_path, script, getent=f"echo root:x:{day}:0", chage='echo "$@"')
        for day in (0, 20000)
    ]
    assert said == [f"--lastday {time.strftime('%F')} root\n", ""]


def test_a_lifetime_is_googles_to_enforce(gce, fleet_on):
    scheduling = launch(fleet_on(gce, pool={"max_vm_lifetime": "2h"}))["scheduling"]
    assert (scheduling["maxRunDuration"], scheduling["instanceTerminationAction"]) == (
        {"seconds": "7200"},
        "DELETE",
    )


@pytest.mark.parametrize("kind", ["ec2", "hetzner"])
@pytest.mark.parametrize("ssh", [None, {"secret_file": "secret"}])
def test_elsewhere_a_vm_powers_itself_off_and_a_restart_gives_it_no_more_time(
    request, patient_on, tmp_path, kind, ssh
):
    pool = {"max_vm_lifetime": "2h", "ssh": ssh}
    fleet = patient_on(request.getfixturevalue(kind), pool=pool, user_data="#!/bin/mine")
    found = parts(launch(fleet))
    assert "#!/bin/mine" in found and ("Hetzner bills them" in fleet.log()) == (kind == "hetzner")

    def boot():
        assert "start --no-block" in run_in(
            tmp_path, found["fleetfit-lifetime"], systemctl='echo "$@"'
        )
        return (tmp_path / "run/systemd/system/fleetfit-lifetime.timer").read_text()

    assert "OnBootSec=7200\n" in boot()
    first = tmp_path / "var/lib/fleetfit-first-boot"
    first.write_text(str(int(first.read_text()) - 7000))
    assert "OnBootSec=200\n" in boot()


def test_a_lifetime_that_could_not_work_is_refused(ec2, gce, fleet_on):
    for fleet, words in [
        (lambda: fleet_on(gce, pool={"max_vm_lifetime": "121d"}), "at most 120 days"),
        (lambda: fleet_on(gce, pool={"max_vm_lifetime": "1h", "max_vm_age": "59m"}), "well under"),
        (
            lambda: fleet_on(ec2, pool={"max_vm_lifetime": "1h"}, launch_template="a"),
            "template's user data",
        ),
    ]:
        code, text = fleet().command("check --offline")
        assert code == 2 and words in text, text
