"""Compute Engine. Google's discovery document routes each request, and checks it and its reply."""

import json
import re
import time
import uuid
from pathlib import Path

from . import gce_catalog as catalog
from . import google_auth
from .discovery import apis
from .server import Cloud, Refusal

PROJECT = "fleetfit-trial"
ZONES = ["us-central1-a", "us-central1-b", "us-central1-c"]
LABEL = re.compile(r"[a-z0-9_-]{0,63}")
MANUAL = Path(__file__).parents[3] / "docs/providers/gce.md"
VERBS = {"aggregatedList": "list", "insert": "create", "wait": "get"}
NETWORK = f"projects/{PROJECT}/global/networks/default"
# What the default network comes with.
FIREWALLS = [
    {"sourceRanges": ["0.0.0.0/0"], "allowed": [{"IPProtocol": "tcp", "ports": ["22"]}]},
    {"sourceRanges": ["10.128.0.0/9"], "allowed": [{"IPProtocol": "tcp"}, {"IPProtocol": "udp"}]},
]


class Gce(Cloud):
    small, zones = "e2-standard-2", ZONES
    throttled = Refusal(403, "rateLimitExceeded")

    def __init__(self):
        super().__init__()
        apis()
        self.instances, self.operations, self.request_ids = {}, {}, {}
        # Callers have the role that the manual gives, and no more.
        self.role = set(re.findall(r"\bcompute\.\w+\.\w+", MANUAL.read_text()))
        self.token, self.grants_tokens = google_auth.ACCESS_TOKEN, True
        self.cpu_quota, self.spot_share, self.page_size = 10_000, 0.25, 50
        self.unreachable, self.fails_deletions = [], False
        self.firewalls, self.routes = (
            list(FIREWALLS),
            [{"nextHopGateway": "default-internet-gateway", "destRange": "0.0.0.0/0"}],
        )
        self.project_metadata = {}

    def settings(self, folder):
        (folder / "key.json").write_text(json.dumps(google_auth.service_account(self.url)))
        return {
            "endpoint": self.url,
            "credentials_file": str(folder / "key.json"),
            "project": PROJECT,
            "image": "projects/ubuntu-os-cloud/global/images/family/ubuntu-2404-lts-amd64",
            "zones": ZONES,
        }

    def vms(self):
        """The zone of each, by its provider id."""
        with self.lock:
            return {id: id.split("/")[0] for id in self.instances}

    def remove(self, id, cause="delete"):
        with self.lock:
            self.instances.pop(id)
            self.operation(id, cause)

    def error(self, refusal):
        errors = [{"reason": refusal.code, "message": refusal.message}]
        return {"error": {"code": refusal.status, "message": refusal.message, "errors": errors}}

    def handle(self, request):
        if request.path.endswith(("/token", ":generateAccessToken")):
            if self.grants_tokens and google_auth.is_granted(request):
                key = "access_token" if request.path.endswith("/token") else "accessToken"
                return 200, {key: self.token, "expires_in": 3600}
            return 400, {"error": "invalid_grant", "error_description": "Token has been expired"}
        if request.headers["authorization"] != f"Bearer {self.token}":
            raise Refusal(401, "authError", "Invalid Credentials")
        api = apis()[
            0 if request.path.startswith("/compute/") else 1 + ("/projects/" in request.path)
        ]
        method, given = api.method_of(request)
        assert method, f"the API has no {request.method} {request.path}"
        service, *_, kind, verb = method["id"].split(".")
        permission = f"{service}.{kind}.{VERBS.get(verb, verb)}"
        if service == "compute" and permission not in self.role:
            raise Refusal(403, "forbidden", f"Required '{permission}' permission")
        if given.get("project", PROJECT) != PROJECT and kind != "images":
            raise missing(f"projects/{given['project']}")
        if request.body:
            given["body"] = json.loads(request.body)
            api.check(method["request"], given["body"], method["id"], is_request=True)
        now = time.monotonic()
        self.instances = {id: it for id, it in self.instances.items() if it["ends"] > now}
        try:
            reply = self.call(kind, verb, given)
        except NotThere:
            raise missing(request.path.removeprefix("/compute/v1/")) from None
        api.check(method["response"], reply, f"the reply to {method['id']}")
        if "fields" in given:
            reply = api.masked(method["response"], reply, given["fields"])
        return 200, reply

    def call(self, kind, verb, given):
        id = f"{given.get('zone')}/{given.get('instance')}"
        match kind, verb:
            case "instances", "insert":
                return self.insert(given)
            case "instances", "get":
                return self.show(id, look_up(self.instances, id))
            case "instances", "delete" if self.fails_deletions:
                return self.operation(id, "delete", (503, "INTERNAL_ERROR"))
            case "instances", "delete":
                instance = look_up(self.instances, id)
                instance["ends"] = min(instance["ends"], time.monotonic() + self.boot_seconds / 2)
                return self.operation(id, "delete")
            case "instances", "aggregatedList":
                return self.listing(given)
            case "zoneOperations", "wait" | "get":
                return look_up(self.operations, given["operation"])
            case "zoneOperations", "list":
                key, pattern = re.fullmatch(r'(\w+) eq "(.*)"', given["filter"]).groups()
                return {
                    "items": [o for o in self.operations.values() if re.fullmatch(pattern, o[key])]
                }
            case "machineTypes", "list":
                machines = {name: it | {"name": name} for name, it in catalog.MACHINES.items()}
                return self.page(machines, given, "items")
            case "machineTypes", "get":
                name = given["machineType"]
                return look_up(catalog.MACHINES, name) | {"name": name}
            case "images", _:
                name = given.get("family") or given["image"]
                size = "100" if name == "large" else "10"
                return {"architecture": look_up(catalog.IMAGES, name), "diskSizeGb": size}
            case "instanceTemplates", "get":
                return {"properties": look_up(catalog.TEMPLATES, given["instanceTemplate"])}
            case "projects", "get":
                items = [{"key": key, "value": it} for key, it in self.project_metadata.items()]
                return {"name": PROJECT, "commonInstanceMetadata": {"items": items}}
            case "projects", "testIamPermissions":
                return {"permissions": sorted(self.role.intersection(given["body"]["permissions"]))}
            case "networks", "get":
                return look_up({"default": {}}, given["network"])
            case "subnetworks", "get":
                return look_up({"workers": {"network": NETWORK}}, given["subnetwork"])
            case "firewalls" | "routes", "list":
                return {"items": [it | {"network": NETWORK} for it in getattr(self, kind)]}
            case "instances", "getSerialPortOutput":
                return {"contents": "cloud-init has failed"}
            case "regions", "get":
                return {
                    "name": given["region"],
                    "quotas": [{"metric": "CPUS", "limit": self.cpu_quota}],
                }
            case "skus", "list":
                skus = {it["description"]: it for it in catalog.skus(self.spot_share)}
                return self.page(skus, given, "skus")
        raise AssertionError(f"the mock lacks {kind}.{verb}")

    def page(self, entries, given, key):
        names = sorted(name for name in entries if name > given.get("pageToken", ""))
        names, rest = names[: self.page_size], names[self.page_size :]
        return {key: [entries[name] for name in names]} | (
            {"nextPageToken": names[-1]} if rest else {}
        )

    def listing(self, given):
        term = r'\(labels\.([\w-]+) = "([^"]*)"\) ?'
        assert re.fullmatch(f"({term})*|labels.fleetfit-fleet:[*]", given.get("filter", ""))
        if self.unreachable and given.get("returnPartialSuccess") != "true":
            raise Refusal(503, "backendError", "A zone cannot be reached")
        labels = dict(re.findall(term, given.get("filter", ""))).items()
        shown = {id: self.show(id, it) for id, it in self.instances.items()}
        shown = {
            id: it
            for id, it in shown.items()
            if labels <= it["labels"].items() and id.split("/")[0] not in self.unreachable
        }
        page, items = self.page(shown, given, "items"), {}
        for instance in page["items"]:
            zone = instance["zone"].split(f"{PROJECT}/")[1]
            items.setdefault(zone, {"instances": []})["instances"].append(instance)
        for zone in ZONES + self.unreachable:
            code = "UNREACHABLE" if zone in self.unreachable else "NO_RESULTS_ON_PAGE"
            items.setdefault(f"zones/{zone}", {"warning": {"code": code}})
        return page | {"kind": "compute#instanceAggregatedList", "items": items}

    def insert(self, given):
        request_id = given.get("requestId") and uuid.UUID(given["requestId"])
        if request_id in self.request_ids:
            return self.request_ids[request_id]
        template = given.get("sourceInstanceTemplate", "").rpartition("/")[2]
        body = {"labels": {}} | catalog.TEMPLATES.get(template, {}) | given["body"]
        id = f"{given['zone']}/{body['name']}"
        assert all(map(LABEL.fullmatch, [*body["labels"], *body["labels"].values()]))
        assert body["disks"] and body["networkInterfaces"]
        image = body["disks"][0]["initializeParams"]["sourceImage"]
        if image.rpartition("/")[2] not in ["any", *catalog.IMAGES]:
            raise missing(image)
        lacking = ", ".join(sorted(also_needed(body) - self.role))
        if lacking:
            raise Refusal(403, "forbidden", f"Required '{lacking}' permission")
        if id in self.instances:
            raise Refusal(409, "alreadyExists", f"The resource '{id}' already exists")
        if given["zone"] in self.sold_out:
            operation = self.operation(id, "insert", (503, "ZONE_RESOURCE_POOL_EXHAUSTED"))
        elif 2 * len(self.instances) >= self.cpu_quota:
            operation = self.operation(id, "insert", (403, "QUOTA_EXCEEDED"))
        else:
            boots, address = time.monotonic() + self.boot_seconds, self.next_address()
            self.instances[id] = {
                "body": body,
                "address": address,
                "boots": boots,
                "ends": float("inf"),
            }
            operation = self.operation(id, "insert")
        if request_id:
            self.request_ids[request_id] = operation
        return operation

    def operation(self, id, kind, failure=None):
        """It is shown as running at first. Only a later look has its outcome."""
        name, link = f"operation-{len(self.operations)}", id.replace("/", "/instances/")
        target = f"{self.url}/compute/v1/projects/{PROJECT}/zones/{link}"
        operation = {"name": name, "operationType": kind, "targetLink": target}
        self.operations[name] = operation | {"status": "DONE"}
        if failure:
            errors = [{"code": failure[1], "message": "There are not enough resources."}]
            self.operations[name] |= {
                "httpErrorStatusCode": failure[0],
                "error": {"errors": errors},
            }
        return operation | {"status": "RUNNING"}

    def show(self, id, instance):
        body, address = instance["body"], instance["address"]
        status = "STAGING" if time.monotonic() < instance["boots"] else "RUNNING"
        interface = {"networkIP": address.replace("198.18", "198.19")}
        if body["networkInterfaces"][0].get("accessConfigs"):
            interface["accessConfigs"] = [{"natIP": address}]
        return (
            body
            | {
                "zone": f"{self.url}/compute/v1/projects/{PROJECT}/zones/{id.split('/')[0]}",
                "status": status if instance["ends"] == float("inf") else "STOPPING",
                "networkInterfaces": [interface],
            }
            | instance.get("shown", {})
        )


def also_needed(body):
    """The permissions that Google's reference asks for, with each field of a new instance."""
    fields = {"labels": "setLabels", "metadata": "setMetadata", "tags": "setTags"}
    fields["serviceAccounts"] = "setServiceAccount"
    needed = [f"instances.{verb}" for field, verb in fields.items() if body.get(field)]
    needed += ["disks.create", "subnetworks.use"]
    needed += ["disks.setLabels"] * ("labels" in body["disks"][0]["initializeParams"])
    needed += ["subnetworks.useExternalIp"] * ("accessConfigs" in body["networkInterfaces"][0])
    return {f"compute.{it}" for it in needed}


class NotThere(Exception):
    pass


def look_up(entries, name):
    if name not in entries:
        raise NotThere
    return entries[name]


def missing(path):
    return Refusal(404, "notFound", f"The resource '{path}' was not found")
