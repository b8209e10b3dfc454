"""The calls of TES, by py-tes and by hand, with real containers on a local pool."""

import base64
import json
import subprocess
from datetime import datetime
from pathlib import Path

import pytest
import tes
from harness import eventually, new_etcd

from tes_rig import Api, shell


def test_py_tes_reads_each_view_and_a_failing_command(api):
    client, out = tes.HTTPClient(api.origin), Path("out").resolve()
    task = tes.Task(
        name="ALIGN (sample 7)",
        tags={"run": "a"},
        inputs=[tes.Input(path="/in/text", content="héllo")],
        outputs=[tes.Output(path="/out/log", url=str(out))],
        executors=[
            tes.Executor(**shell("cat /in/text; exit 2"), ignore_error=True),
            tes.Executor(**shell("echo why | tee /out/log >&2; exit 3")),
            tes.Executor(**shell("echo never")),
        ],
    )
    task_id = client.create_task(task)
    assert client.wait(task_id, timeout=60).state == "EXECUTOR_ERROR"
    minimal, basic, full = (client.get_task(task_id, it) for it in ("MINIMAL", "BASIC", "FULL"))
    assert minimal.as_dict() == {"id": task_id, "state": "EXECUTOR_ERROR"}
    assert (basic.name, basic.tags, basic.executors) == (task.name, task.tags, task.executors)
    [brief], [whole] = basic.logs, full.logs
    assert (basic.inputs[0].content, brief.system_logs, brief.logs[0].stdout) == (None,) * 3
    assert full.inputs[0].content == "héllo" and whole.system_logs == ["it exited with 3"]
    ran = [(it.exit_code, it.stdout, it.stderr) for it in whole.logs]
    assert ran == [(2, "héllo", ""), (3, "", "why\n")] and out.read_text() == "why\n"
    assert [(it.path, it.url, it.size_bytes) for it in brief.outputs] == [("/out/log", str(out), 4)]
    times = [it for log in whole.logs for it in (log.start_time, log.end_time)]
    times = [full.creation_time, whole.start_time, *times, whole.end_time]
    assert times == sorted(times) and all(isinstance(it, datetime) for it in times)
    assert api.daemon.task(task_id)["labels"]["class"] == "ALIGN"
    info = client.get_service_info()
    assert info.type["version"] == "1.1.0" and info.storage == [f"file://{Path.cwd()}"]


def test_py_tes_pages_filters_and_cancels(api):
    client, other = tes.HTTPClient(api.origin), api.daemon.submit("cpu=1", "sleep 600")
    ids = [
        api.create(
            shell("trap exit TERM; sleep 600 & wait"),
            name=f"{'ab'[n % 2]}-{n}",
            tags={"n": str(n), "none": None},
        )
        for n in range(6)
    ]
    pages, token = [], None
    while token or not pages:
        page = client.list_tasks(page_size=2, page_token=token)
        pages, token = [*pages, [it.id for it in page.tasks]], page.next_page_token
    assert pages == [ids[:2], ids[2:4], ids[4:]]

    api.until(ids[0], ["RUNNING"])
    for task_id in (ids[0], ids[5], ids[0]):
        client.cancel_task(task_id)
        assert api.until(task_id)["state"] == "CANCELED"
    for query, found in [
        ("name_prefix=b-", ids[1::2]),
        ("state=CANCELED", [ids[0], ids[5]]),
        ("state=PREEMPTED", []),
        ("tag_key=n&tag_value=3", [ids[3]]),
        ("tag_key=n&name_prefix=a&view=FULL", ids[::2]),
        ("tag_key=n&tag_key=none", []),
    ]:
        assert [it["id"] for it in api.call(f"/tasks?{query}", prefix="/v1")[1]["tasks"]] == found
    assert api.call(f"/tasks/{other}")[0] == api.call(f"/tasks/{other}:cancel", b"")[0] == 404
    for task_id in ids:
        client.cancel_task(task_id)
    assert {api.until(it)["state"] for it in ids} == {"CANCELED"}
    eventually(lambda: not subprocess.check_output(["podman", "ps", "--all", "--quiet"]))


def test_a_bad_task_gets_a_400_that_names_the_field(api):
    here, true = str(Path.cwd()), shell("true")
    Path("link").symlink_to(api.daemon.folder)

    def reading(url):
        return {"inputs": [{"path": "/a", "content": "a"}, {"path": "/b", "url": url}]}

    for changes, words in [
        ({"executors": []}, "executors: a task needs"),
        ({"executors": [true] * 65}, "executors: there are 65"),
        ({"executors": [{"command": ["a"]}]}, "executors[0].image"),
        ({"executors": [true | {"image": "oci-archive:/etc/x"}]}, "executors[0].image"),
        ({"executors": [true, true | {"command": "ls -l"}]}, "executors[1].command"),
        ({"executors": [true | {"env": {"A=": ""}}]}, "executors[0].env"),
        ({"executors": [true | {"stdout": "log"}]}, "executors[0].stdout"),
        ({"volumes": ["/a/../b"]}, "volumes[0]"),
        (reading("http://localhost/a"), "inputs[1].url"),
        (reading("/etc/passwd"), "tes.local_roots"),
        (reading(f"{here}/../daemon/log"), "inputs[1].url"),
        (reading(f"file://{here}/%2e%2e/daemon/log"), "inputs[1].url"),
        (reading(f"{here}/link/log"), "tes.local_roots"),
        (reading(f"{here}-other/a"), "tes.local_roots"),
        (reading("s3://results/a"), "tes.buckets"),
        ({"inputs": [{"path": "/a"}]}, "inputs[0].url: is required"),
        ({"inputs": [{"path": "/a", "content": it} for it in "12"]}, "inputs[1].path"),
        ({"inputs": [{"path": "/a", "content": "a" * (2 << 20)}]}, "limit of 1 MiB"),
        ({"outputs": [{"path": "/o/*", "url": here}]}, "outputs[0].path_prefix"),
        ({"outputs": [{"path": "/o", "url": f"{here}/link/new"}]}, "outputs[0].url"),
        ({"resources": {"cpu_cores": 1.5}}, "resources.cpu_cores"),
        ({"resources": {"cpu_cores": 5}}, "resources.cpu_cores"),
        ({"resources": {"ram_gb": 1e30}}, "resources.ram_gb"),
        ({"resources": {"backend_parameters": {"Pool": "moon"}}}, "backend_parameters.pool"),
        (
            {"resources": {"backend_parameters": {"a": "1"}, "backend_parameters_strict": True}},
            "resources.backend_parameters",
        ),
    ]:
        status, reply = api.call("/tasks", {"executors": [true]} | changes)
        assert status == 400 and words in reply, (changes, reply)
    assert api.call("/tasks", b"[" * 100_000)[0] == api.call("/tasks?page_token=x")[0] == 400
    assert api.call("/tasks")[1] == {"tasks": []} and api.daemon.is_empty()


def test_resources_become_the_demand_and_only_a_preemptible_task_gets_a_spot_vm(api):
    size = "capacity = { cpu = 4, memory = '8Gi', disk = '100Gi', gpu = 1 }"
    api.daemon.add_settings(f"""[pools.mixed]
        provider.kind = 'local'
        max_vms = 0
        vm_types = [{{ name = 'cheap', spot = true, {size}, price_per_hour = 1 }},
                    {{ name = 'steady', {size}, price_per_hour = 3 }}]""")
    parameters = {"POOL": "mixed", "gpu": "1", "internal_path_prefix": "x"}
    asked = {"cpu_cores": "2", "ram_gb": 0.5, "disk_gb": 10, "backend_parameters": parameters}
    ids = [api.create(shell("true"), resources=asked | {"preemptible": it}) for it in (False, True)]
    jobs = eventually(lambda: api.daemon.run("jobs --pool mixed")["jobs"])
    assert jobs[0]["resources"] == {"cpu": "2", "disk": "10Gi", "gpu": "1", "memory": "512Mi"}
    task = api.get(ids[0])
    assert task["resources"]["backend_parameters"] == {"POOL": "mixed", "gpu": "1"}
    assert "internal_path_prefix" in task["logs"][0]["system_logs"][0]
    settings = api.daemon.folder / "fleetfit.toml"
    settings.write_text(settings.read_text().replace("max_vms = 0", ""))
    api.daemon.add_settings("")
    vms = [api.until(it)["logs"][0]["metadata"]["vm_id"] for it in ids]
    assert [api.daemon.run(f"vms {it}")["vm"]["vm_type"] for it in vms] == ["steady", "cheap"]
    usual = api.daemon.task(api.create(shell("true"), resources={"disk_gb": 10}))
    assert usual["resources"] == {"cpu": "1", "memory": "2Gi"}


def test_tokens_have_their_roles_and_a_web_page_has_none(api, monkeypatch):
    roles = ("read", "place", "admin")
    for role in roles:
        (api.daemon.folder / role).write_text(role * 8)
    settings = api.daemon.folder / "fleetfit.toml"
    tokens = "".join(f"auth.tokens.{it} = {{ role = '{it}', file = '{it}' }}\n" for it in roles)
    settings.write_text(settings.read_text().replace("auth.allow_unauthenticated = true\n", tokens))
    api.daemon.add_settings("")
    monkeypatch.setenv("FLEETFIT_TOKEN", "admin" * 8)
    task, read = {"executors": [shell("true")]}, f"Bearer {'read' * 8}"
    place = "Basic " + base64.b64encode(b"anyone:" + b"place" * 8).decode()
    one = "/tasks/" + api.call("/tasks", task, Authorization=place)[1]["id"]
    for path, body, headers, status in [
        ("/service-info", None, {}, 401),
        ("/tasks", task, {"Authorization": "Bearer wrong"}, 401),
        (one, None, {"Authorization": read}, 200),
        (one + "?view=BASIC", None, {"Authorization": read}, 403),
        ("/tasks?view=FULL", None, {"Authorization": read}, 403),
        ("/tasks", task, {"Authorization": read}, 403),
        (one + ":cancel", b"", {"Authorization": read}, 403),
        (one + ":cancel", None, {"Authorization": place}, 404),
        ("/tasks", task, {"Authorization": place, "Origin": "https://example.com"}, 403),
        (one + ":cancel", b"", {"Authorization": place, "Origin": "null"}, 403),
        ("/tasks", task, {"Authorization": place, "Content_Type": "text/plain"}, 415),
        ("/tasks", task, {"Authorization": place, "Host": "example.com"}, 403),
    ]:
        assert api.call(path, body, **headers)[0] == status, (path, headers)
    assert len(api.call("/tasks", Authorization=read)[1]["tasks"]) == 1


def test_a_standby_serves_it_too_and_a_task_outlives_the_leader(tmp_path, images, fleet_class):
    (tmp_path / "files").mkdir()
    with new_etcd(tmp_path) as etcd:
        settings = f"""{etcd}auth.allow_unauthenticated = true
            pools.default.provider = {{ kind = 'local', dir = '../vms' }}
            tasks.store = '../store'
            tes.local_roots = ['../files']"""
        leader = fleet_class(tmp_path / "leader", settings).start()
        eventually(lambda: "leading" in (leader.folder / "log").read_text())
        api = Api(fleet_class(tmp_path / "standby", settings).start())
        try:
            assert api.call("/tasks", {})[0] == 400
            outputs = [{"path": "/o/a", "url": f"{tmp_path}/files/a"}]
            task_id = api.create(shell("sleep 2; echo once >>/o/a"), outputs=outputs)
            api.until(task_id, ["RUNNING"])
            leader.kill()
            eventually(lambda: api.call(f"/tasks/{task_id}")[0] == 200)
            assert api.until(task_id)["state"] == "COMPLETE"
            assert (tmp_path / "files/a").read_text() == "once\n"
        finally:
            api.daemon.run("shutdown default --force --wait")
            leader.kill()
            api.daemon.kill()


def test_a_lost_attempt_is_told_of_and_the_first_log_is_that_of_the_last(api):
    task_id = api.create(shell("[ $FLEETFIT_ATTEMPT = 2 ] || sleep 600; exit 7"))
    vm = api.until(task_id, ["RUNNING"])["logs"][0]["metadata"]["vm_id"]
    assert api.daemon.run(f"close {vm} --force")
    [log] = api.until(task_id)["logs"]
    assert (log["logs"][0]["exit_code"], log["metadata"]["attempts"]) == (7, "2")
    assert log["system_logs"][0].startswith(f"attempt 1, on {vm}")
    eventually(lambda: task_id not in subprocess.check_output(["podman", "ps", "--all"], text=True))


@pytest.fixture
def registry(tmp_path, images):
    """Debian's docker-registry, with the image `private` for the user `me` and the password `sesame`."""
    hashed = subprocess.check_output(["htpasswd", "-Bbn", "me", "sesame"])
    (tmp_path / "users").write_bytes(hashed)
    settings = {
        "version": "0.1",
        "storage": {"filesystem": {"rootdirectory": str(tmp_path / "registry")}},
        "http": {"addr": "127.0.0.1:5000"},
        "auth": {"htpasswd": {"realm": "test", "path": str(tmp_path / "users")}},
    }
    (tmp_path / "registry.yml").write_text(json.dumps(settings))
    line = ["docker-registry", "serve", tmp_path / "registry.yml"]
    with subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        push = ["podman", "push", "-q", "--creds=me:sesame", "tools", "localhost:5000/private"]
        try:
            eventually(lambda: subprocess.run(push, check=False).returncode == 0)
            yield "localhost:5000/private"
        finally:
            server.kill()


def test_an_image_that_cannot_be_pulled_is_a_system_error_until_the_pool_has_a_login(api, registry):
    private = shell("echo pulled") | {"image": registry}
    log = api.run(shell("true"), private, state="SYSTEM_ERROR")
    assert f"cannot pull {registry}" in log["system_logs"][-1] and log["logs"] == []
    assert "authentication required" in log["system_logs"][-1]
    (api.daemon.folder / "password").write_text("sesame\n")
    login = "host = 'localhost:5000'\nuser = 'me'\npassword_file = 'password'"
    api.daemon.add_settings(f"[pools.default.registry]\n{login}")
    assert api.run(private)["logs"][0]["stdout"] == "pulled\n"
    subprocess.run(["podman", "untag", "tools", registry], check=True)
    plain = api.daemon.submit(f"cpu=1 --image {registry}", "true")
    assert api.daemon.wait(plain) == 1, "a plain task pulls it too, and runs its entry point"
