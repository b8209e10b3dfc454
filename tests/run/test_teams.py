"""A team's token sees and acts on only its own work, through every door.

The team `blue` has one of everything, and each of its names has the word "blue" in it. The team `red` then tries every route.
"""

import json
import re
import signal
import uuid
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import Request, urlopen

import grpc
import pytest
from fleetfit import _api
from google.protobuf import json_format
from harness import eventually

ROOT = Path(__file__).parents[2]
SERVER = "command = ['sh', '-c', ': >$FLEETFIT_READY_FILE; sleep 600']\nready_when = 'file'"
CONFIG = f"""costs.labels = ['project']
[pools.default]
provider.kind = 'local'
vm_types = [{{ name = 'a', capacity = {{ cpu = 16, memory = '8Gi' }}, price_per_hour = 3600 }}]
[pools.blue-pool]
[teams.red]
pools = ['default']
tes.local_roots = ['red']
[teams.blue]
tes.local_roots = ['blue']
max_resources.cpu = 8
budget.month = 1e6
[servers.blue-arena]
team = 'blue'
pools = ['default']
resources.cpu = 1
{SERVER}
[auth.tokens]
red = {{ role = 'place', team = 'red', file = 'red.token' }}
other = {{ role = 'place', team = 'blue', file = 'blue.token' }}
admin = {{ role = 'admin', file = 'admin.token' }}
"""
ONE = {"resources": {"cpu": "1"}}
STEPS = {"steps": [{"command": ["true"]}], **ONE}
TES_TASK = {"executors": [{"image": "localhost/none", "command": ["true"]}]}

# Each row has requests, in which a word in capitals stands for one of blue's things. The answer must be the same as
# for a thing that does not exist. A request with no such word may get any answer that tells nothing of blue's.
ADMINS_ONLY = "ADMINS_ONLY"
RPCS = {
    "Place": [
        {"job_id": "new", "pool": "POOL", **ONE},
        {"job_id": "new", "labels": {"#team": "TEAM"}, **ONE},
    ],
    "ExplainPlace": [
        {"place": {"job_id": "new", **ONE}},
        {"place": {"job_id": "new", "pools": ["POOL"], **ONE}},
    ],
    "Release": [
        {"job_id": it, "vm_fault": "x", "vm_unfit": True} for it in ("JOB", "QUEUED", "ATTEMPT")
    ],
    "Batch": [
        {
            "operations": [
                {"release": {"job_id": "JOB"}},
                {"adopt": {"job_id": "JOB", "request_id": "r"}},
            ]
        }
    ],
    "Renew": [{"job_ids": ["JOB", "SESSION"]}],
    "AnswerMove": [{"job_id": "JOB", "vm_id": "vm-1-00000000", "confirm": True}],
    "GrantLogin": [{"job_id": "JOB"}],
    "Exec": [{"job_id": "JOB", "arguments": ["true"]}],
    "ListPrivatePaths": [{}],
    "GetJob": [{"job_id": "JOB"}, {"job_id": "ATTEMPT"}],
    "ListJobs": [{}, {"pool": "POOL"}, {"vm_id": "VM"}, {"labels": {"project": "PROJECT"}}],
    "Watch": [{"after_revision": 0}, {"pool": "POOL"}],
    "GetFleet": [{}],
    "GetCosts": [
        {"by": it, "daily": True, "spread_idle": True}
        for it in ("team", "pool", "vm-type", "label:project")
    ],
    "GetVm": [{"vm_id": "VM"}],
    "ListVms": [{}, {"pool": "POOL"}],
    **dict.fromkeys(
        ["DrainVm", "CloseVm", "ShutDownPool", "ResumePool", "LiftHold", "Backup"], ADMINS_ONLY
    ),
    "SubmitTask": [{"spec": {"pool": "POOL", **STEPS}}],
    "ListTasks": [{}, {"task_id": "TASK"}],
    "DescribeTask": [{"list": {"task_id": "TASK"}}],
    **{
        name: [{"task_id": it} for it in ("TASK", "ENDED", "SESSION")]
        for name in ("WaitTask", "ReadLog", "FetchOutputs", "CancelTask", "RerunTask", "ForgetTask")
    },
    "Claim": [{"server": "SERVER", "request_id": "CLAIM"}],
    "CancelClaim": [{"request_id": "CLAIM"}],
    "ListServers": [{}, {"server": "SERVER"}],
}
FILES = [
    "/",
    "/tasks",
    "/costs",
    "/page.js",
    "/dashboard.js",
    "/tasks.js",
    "/costs.js",
    "/dashboard.css",
]
PAGES = {
    **dict.fromkeys([*FILES, "/healthz", "/readyz", "/metrics"], ("",)),
    "/api/overview": ["", "?pool=POOL"],
    "/api/search": ["?id=JOB", "?id=VM"],
    "/api/tasks": ["", "?id=TASK"],
    "/api/task-log": ["?id=ENDED&attempt=1"],
    "/api/costs": ["", "?by=label:project"],
}
TES = {
    "ServiceInfo": [("/service-info", None)],
    "Create": [("/tasks", {**TES_TASK, "inputs": [{"path": "/a", "url": "FOLDER"}]})],
    "Get": [("/tasks/WORKFLOW?view=FULL", None)],
    "Cancel": [("/tasks/WORKFLOW:cancel", {})],
    "List": [("/tasks?view=FULL", None)],
}
SERVICES = [
    service
    for name in ("fleetfit", "tasks", "servers")
    for service in _api._POOL.FindFileByName(f"fleetfit/v1/{name}.proto").services_by_name.values()
]
METHODS = {method.name: method for service in SERVICES for method in service.methods}


class Caller:
    def __init__(self, daemon, name):
        self.daemon, self.token = daemon, (daemon.folder / f"{name}.token").read_text()

    def rpc(self, name, request):
        """Returns the replies that come within a moment, or the error."""
        method, replies = METHODS[name], []
        asked, answer = (_api.message(it.name) for it in (method.input_type, method.output_type))
        with grpc.insecure_channel(self.daemon.address) as channel:
            path = f"/{method.containing_service.full_name}/{name}"
            call = channel.stream_stream(path, asked.SerializeToString, answer.FromString)
            sent, header = (
                json_format.ParseDict(request, asked()),
                [("authorization", f"Bearer {self.token}")],
            )
            try:
                for reply in call(iter([sent]), 1 if name == "Watch" else 60, header):
                    replies.append(
                        json_format.MessageToDict(reply, preserving_proto_field_name=True)
                    )
            except grpc.RpcError as error:
                if not replies:
                    return {"error": error.code().name, "message": error.details()}
        return replies[0] if len(replies) == 1 and name != "Watch" else replies

    def http(self, path, body=None):
        origin = re.search(r"url=(http://[\d.:]+)", (self.daemon.folder / "log").read_text())[1]
        headers = {"Authorization": f"Bearer {self.token}", "Content-Type": "application/json"}
        data = None if body is None else json.dumps(body).encode()
        try:
            with urlopen(Request(origin + path, data, headers), timeout=60) as reply:
                return {"text": reply.read().decode()}
        except HTTPError as error:
            return {"error": error.code, "message": error.read().decode()}

    def place(self, job_id, cpu=1, **more):
        return self.rpc(
            "Place",
            {
                "job_id": job_id,
                "resources": {"cpu": str(cpu)},
                "wait_ready": "queue" not in more,
                **more,
            },
        )

    def submit(self, name, script, **more):
        spec = {"name": name, "steps": [{"command": ["sh", "-c", script]}], **ONE, **more}
        return self.rpc("SubmitTask", {"spec": spec})

    def task(self, task_id):
        return self.rpc("ListTasks", {"task_id": task_id})["tasks"][0]

    def until(self, task_id, state):
        eventually(lambda: self.task(task_id)["state"] == f"TASK_STATE_{state}", 60)
        return self.task(task_id)


@pytest.fixture
def callers(tmp_path, fleet_class):
    daemon, names = fleet_class(tmp_path / "daemon", CONFIG), ("red", "blue", "admin")
    for name in names:
        (daemon.folder / name).mkdir()
        (daemon.folder / f"{name}.token").write_text(uuid.uuid4().hex)
    red, blue, admin = (Caller(daemon, name) for name in names)
    daemon.start()
    yield red, blue, admin
    admin.rpc("ShutDownPool", {"pool": "default", "force": True})
    eventually(lambda: not admin.rpc("ListVms", {"pool": "default"}).get("vms"))
    daemon.kill()


def one_of_everything(blue):
    """Returns the name of each of blue's things."""
    session = blue.rpc(
        "Claim",
        {"server": "blue-arena", "request_id": "blue-claim", "lease": "600s", "wait": "50s"},
    )
    blue.place("blue-job", labels={"project": "blue-project"}, lease="600s")
    alone = blue.place("blue-alone", pool="blue-pool")
    blue.submit("blue-ended", "echo blue | tee out", fetch=["out"])
    blue.submit("blue-task", "echo blue; sleep 600")
    workflow = json.loads(
        blue.http("/v1/tasks", {**TES_TASK, "name": "blue", "resources": {"cpu_cores": 8}})["text"]
    )
    blue.until("blue-ended", "SUCCEEDED")
    return {
        **{
            it.upper(): f"blue-{it}"
            for it in ("job", "task", "ended", "queued", "pool", "project", "claim")
        },
        "ATTEMPT": blue.until("blue-task", "RUNNING")["job_id"],
        "SESSION": session["task_id"],
        "SERVER": "blue-arena",
        "TEAM": "blue",
        "FOLDER": str(blue.daemon.folder / "blue"),
        "WORKFLOW": workflow["id"],
        "VM": alone["job"]["vm_id"],
        "QUEUED": blue.place("blue-queued", cpu=8, queue=True)["job"]["job_id"],
    }


def test_every_route_has_a_row():
    sources = "".join(it.read_text() for it in (ROOT / "crates/daemon/src/web").glob("*.rs"))
    kinds = re.search(
        r"enum Kind \{(.*?)\}", (ROOT / "crates/tes/src/call.rs").read_text(), re.DOTALL
    )[1]
    assert set(RPCS) == set(METHODS)
    assert set(PAGES) == set(re.findall(r'"(/[\w./-]*)"', sources))
    assert set(TES) == set(re.findall(r"^ +(\w+)", kinds, re.MULTILINE))


def test_no_route_shows_or_changes_another_teams_work(callers):
    red, blue, admin = callers
    things = one_of_everything(blue)
    # Each has the form of blue's own, and is nobody's.
    nothings = {word: it.replace("blue", "none") for word, it in things.items()}
    nothings |= {"VM": "vm-99-00000000", "WORKFLOW": "task-000000000000"}
    shared_vm = red.place("red-job")["job"]["vm_id"]

    def state():
        return [
            admin.rpc(it, {}).get(part)
            for it, part in (("ListJobs", "jobs"), ("ListTasks", "tasks"), ("ListVms", "vms"))
        ]

    def answer(send, row, names):
        """With each name that was asked for turned back into its word."""
        asked = {
            word: names[word] for word in re.findall("[A-Z]{2,}", json.dumps(row)) if word in names
        }
        text = json.dumps(
            send(
                *json.loads(
                    re.sub("[A-Z]{2,}", lambda it: asked.get(it[0], it[0]), json.dumps(row))
                )
            )
        )
        for word, name in sorted(asked.items(), key=lambda it: -len(it[1])):
            text = text.replace(name, word)
        return text

    eventually(lambda: admin.rpc("ListServers", {})["statuses"][0].get("ready_count"))
    before, tries = state(), []
    for name, requests in RPCS.items():
        if requests == ADMINS_ONLY:
            assert red.rpc(name, {})["error"] == "PERMISSION_DENIED"
        elif (
            name != "ListPrivatePaths"
        ):  # Those are files of the daemon's, which clients must know in order to spare them.
            tries += [(red.rpc, [name, it]) for it in requests]
    tries += [(red.http, [path + it]) for path, queries in PAGES.items() for it in queries]
    tries += [(red.http, [f"/v1{path}", body]) for calls in TES.values() for path, body in calls]
    for send, row in tries:
        found = answer(send, row, things)
        assert "blue" not in found and things["WORKFLOW"] not in found, (row, found)
        if any(word in json.dumps(row) for word in things):
            assert found == answer(send, row, nothings), row
    assert state() == before

    # Of a VM that it shares, it sees only its own part.
    [fleet_pool] = red.rpc("GetFleet", {})["pools"]
    assert fleet_pool["job_count"] == "1" and not {"vm_count", "utilisation", "money_spent"} & set(
        fleet_pool
    )
    admin.rpc("DrainVm", {"vm_id": shared_vm})
    events = [
        it for reply in red.rpc("Watch", {"after_revision": 0}) for it in reply.get("events", [])
    ]
    assert [it["type"] for it in events] == ["EVENT_TYPE_JOB_PLACED", "EVENT_TYPE_VM_DRAINING"]
    for vm in (
        red.rpc("GetVm", {"vm_id": shared_vm})["vm"],
        *red.rpc("ListVms", {})["vms"],
        events[1]["vm"],
    ):
        assert vm["used"]["cpu"] in "01" and vm.get("job_count", "1") == "1"
    assert "fleetfit_jobs" not in red.http("/metrics")["text"]


def test_only_ids_are_shared_and_no_team_can_drain_anothers_vm(callers):
    red, blue, admin = callers
    things = one_of_everything(blue)
    for job_id in (things["JOB"], things["ATTEMPT"]):
        assert (
            red.place(job_id, adopt=True)["message"]
            == f'the id "{job_id}" is taken; use another job_id'
        )
    assert (
        red.submit("blue-task", "true")["message"] == 'the name "blue-task" is taken; use another'
    )
    ids = {it.submit("", "true", request_id="same")["task_id"] for it in (red, blue)}
    assert len(ids) == 2

    vm = red.place("red-job")["job"]["vm_id"]
    assert red.rpc("ExplainPlace", {"place": {"job_id": "a", **ONE}}).keys() == {
        "vm",
        "summary",
        "revision",
    }
    red.rpc("Release", {"job_id": "red-job", "vm_fault": "I say so", "vm_unfit": True})
    assert admin.rpc("GetVm", {"vm_id": vm})["vm"]["state"] == "VM_STATE_READY"
    vm = red.place("alone", cpu=16)["job"]["vm_id"]
    red.rpc("Release", {"job_id": "alone", "vm_fault": "its disk is full", "vm_unfit": True})
    assert "its disk is full" in admin.rpc("GetVm", {"vm_id": vm})["vm"]["reason"]


def test_a_team_follows_its_own_work_and_its_cost_and_others_who_end_it_are_logged(callers):
    _, blue, admin = callers
    things = one_of_everything(blue)
    assert "max_resources.cpu = 8" in blue.task(things["WORKFLOW"])["reason"]
    assert all(
        "expire_time" in it
        for it in blue.rpc("Renew", {"job_ids": [things["JOB"], things["SESSION"]]})["renewals"]
    )
    assert "blue" in blue.http("/api/task-log?id=blue-ended&attempt=1")["text"]
    assert {it["team"] for it in admin.rpc("ListTasks", {})["tasks"]} == {"blue"}
    # The VM costs 1 a second, and the task has a sixteenth of it.
    blue.rpc("CancelTask", {"task_id": things["WORKFLOW"]})
    blue.rpc("Release", {"job_id": things["QUEUED"]})
    blue.submit("nap", "sleep 1")
    nap = blue.until("nap", "SUCCEEDED")
    assert 1 / 16 < nap["cost"] == nap["attempts"][0]["cost"] < 1

    admin.rpc("Release", {"job_id": "blue-job"})
    admin.rpc("CancelTask", {"task_id": "blue-task"})
    lines = re.findall(
        r"(\w+ a \w+) of a team that is not .*id=(\S+) team=blue caller=(.*)",
        (admin.daemon.folder / "log").read_text(),
    )
    assert lines == [
        ("released a job", '"blue-job"', '"token admin"'),
        ("cancelled a task", '"blue-task"', '"token admin"'),
    ]

    admin.rpc("ShutDownPool", {"pool": "default", "force": True})
    eventually(lambda: not admin.rpc("ListVms", {"pool": "default"}).get("vms"))
    costs = admin.rpc("GetCosts", {})
    admin.daemon.start()
    assert admin.rpc("GetCosts", {})["rows"] == costs["rows"] == blue.rpc("GetCosts", {})["rows"]
    assert costs["total"] == sum(
        it.get("money_spent", 0) for it in admin.rpc("GetFleet", {})["pools"]
    )


def test_a_reload_that_moves_a_token_to_another_team_ends_its_streams(callers):
    _, blue, _ = callers
    settings = blue.daemon.folder / "fleetfit.toml"
    with grpc.insecure_channel(blue.daemon.address) as channel:
        watch = channel.unary_stream("/fleetfit.v1.PlacementService/Watch")
        replies = watch(b"", 30, [("authorization", f"Bearer {blue.token}")])
        next(replies)
        settings.write_text(CONFIG.replace("team = 'blue', file", "team = 'red', file"))
        blue.daemon.process.send_signal(signal.SIGHUP)
        with pytest.raises(grpc.RpcError) as ended:
            list(replies)
    assert ended.value.code() == grpc.StatusCode.UNAVAILABLE
