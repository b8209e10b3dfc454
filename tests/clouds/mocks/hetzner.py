"""Hetzner Cloud: servers with labels, pages by offset, actions, and the hourly allowance."""

import json
import re
import time
from datetime import UTC, datetime

from .server import Cloud, Refusal

TOKEN = "dummy-hetzner-token-0123456789"
LOCATIONS = ["fsn1", "nbg1", "hel1"]
# Cores, GiB, architecture and a made-up price.
TYPES = {
    "cx23": (2, 4, "x86", 0.005),
    "cx33": (4, 8, "x86", 0.009),
    "cx43": (8, 16, "x86", 0.016),
    "cx53": (8, 32, "x86", 0.03),
    "cpx22": (2, 4, "x86", 0.01),
    "cax11": (2, 4, "arm", 0.006),
    "ccx63": (48, 192, "x86", None),
}
IMAGES = [(1, "ubuntu-24.04", "x86"), (2, "ubuntu-24.04", "arm"), (3, "x86-only", "x86")]
ATTACHED = {"networks": "backend", "firewalls": "only-ssh", "ssh_keys": "laptop"}
LABEL = re.compile(r"([A-Za-z0-9]([A-Za-z0-9._-]{0,61}[A-Za-z0-9])?)?")
FIELDS = {"name", "server_type", "image", "location", "labels", "start_after_create", "user_data"}
ALLOWANCE = 3600


class Hetzner(Cloud):
    small, zones = "cx23", LOCATIONS
    throttled = Refusal(429, "rate_limit_exceeded")

    def __init__(self):
        super().__init__()
        self.servers, self.actions = {}, {}
        self.token, self.is_read_only, self.server_limit = TOKEN, False, 10_000
        # Where a launch is accepted, and its action then fails.
        self.fails_late = set()
        self.left, self.refilled = ALLOWANCE, time.monotonic()
        # The types that have a price and cannot be ordered, and how each location shows that.
        self.withdrawn = {}
        self.applied_to = []
        self.rules = [
            {
                "direction": "in",
                "protocol": "tcp",
                "port": "22",
                "source_ips": ["0.0.0.0/0"],
                "destination_ips": [],
                "description": None,
            }
        ]

    def settings(self, folder):
        (folder / "token").write_text(f"{self.token}\n")
        return {
            "endpoint": f"{self.url}/v1",
            "token_file": str(folder / "token"),
            "image": "ubuntu-24.04",
            "locations": LOCATIONS,
        }

    def vms(self):
        """The zone of each, by its provider id."""
        with self.lock:
            return {str(id): server["body"]["location"] for id, server in self.servers.items()}

    def remove(self, id):
        with self.lock:
            self.servers.pop(int(id))

    def error(self, refusal):
        return {"error": {"code": refusal.code, "message": refusal.message, "details": None}}

    def headers(self):
        return {"RateLimit-Limit": ALLOWANCE, "RateLimit-Remaining": int(self.left)}

    def handle(self, request):
        if request.headers["authorization"] != f"Bearer {self.token}":
            raise Refusal(401, "unauthorized", "unable to authenticate")
        now = time.monotonic()
        self.left, self.refilled = min(ALLOWANCE, self.left + now - self.refilled), now
        if self.left < 1:
            raise self.throttled
        self.left -= 1
        if request.method != "GET" and self.is_read_only:
            raise Refusal(401, "token_readonly", "the token is read-only")
        self.servers = {id: it for id, it in self.servers.items() if it["ends"] > now}
        match request.method, *request.path.split("/")[1:]:
            case "POST", "v1", "servers":
                return 201, self.create(json.loads(request.body))
            case "DELETE", "v1", "servers", id if int(id) in self.servers:
                server = self.servers[int(id)]
                server["ends"] = min(server["ends"], now + self.boot_seconds / 2)
                return 200, {"action": self.action("delete_server", int(id))}
            case "GET", "v1", "pricing":
                return 200, {"pricing": {"currency": "EUR"}}
            case "GET", "v1", kind:
                return 200, self.page(kind, request.query)
            case "GET", "v1", kind, id:
                for entry in self.entries(kind):
                    if entry["id"] == int(id):
                        return 200, {kind[:-1]: entry}
        raise Refusal(404, "not_found")

    def entries(self, kind):
        if kind == "servers":
            return [self.show(id) for id in self.servers]
        if kind == "server_types":
            return [server_type(name, self.withdrawn.get(name, {})) for name in TYPES]
        if kind == "images":
            stock = {"type": "system", "disk_size": 5}
            images = [
                stock | {"id": id, "name": name, "architecture": arch} for id, name, arch in IMAGES
            ]
            return [
                *images,
                {
                    "id": 9,
                    "name": None,
                    "architecture": "x86",
                    "type": "snapshot",
                    "disk_size": 160,
                },
            ]
        if kind == "firewalls":
            return [
                {
                    "id": 7,
                    "name": ATTACHED[kind],
                    "rules": self.rules,
                    "applied_to": self.applied_to,
                }
            ]
        if kind == "actions":
            return list(self.actions.values())
        if kind in ATTACHED:
            return [{"id": 7, "name": ATTACHED[kind]}]
        raise Refusal(404, "not_found")

    def page(self, kind, query):
        entries = self.entries(kind)
        for key in {"name", "architecture"} & query.keys():
            entries = [it for it in entries if it[key] == query[key]]
        for term in filter(None, query.get("label_selector", "").split(",")):
            key, *value = term.split("=")
            entries = [
                it for it in entries if key in it["labels"] and value in ([], [it["labels"][key]])
            ]
        number, size = int(query.get("page", 1)), min(int(query.get("per_page", 25)), 50)
        last = max(1, -(-len(entries) // size))
        pagination = {
            "page": number,
            "per_page": size,
            "previous_page": number - 1 or None,
            "next_page": number + 1 if number < last else None,
            "last_page": last,
            "total_entries": len(entries),
        }
        return {kind: entries[(number - 1) * size :][:size], "meta": {"pagination": pagination}}

    def create(self, body):
        assert body.keys() <= FIELDS | ATTACHED.keys() | {"public_net"}, body
        labels = body.setdefault("labels", {})
        assert all(LABEL.fullmatch(text) for text in [*labels, *labels.values()]), labels
        assert re.fullmatch(r"[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?", body["name"])
        assert len(body.get("user_data", "").encode()) <= 32 << 10
        by_id = dict(enumerate(TYPES, start=1))
        body["server_type"] = by_id.get(body["server_type"], body["server_type"])
        if body["server_type"] not in TYPES or body["location"] not in LOCATIONS:
            raise Refusal(422, "invalid_input", "invalid input in field 'server_type'")
        if body["server_type"] in self.withdrawn:
            raise Refusal(422, "invalid_input", "unsupported location for server type")
        arch = TYPES[body["server_type"]][2]
        if not any(body["image"] in (str(id), name) and own == arch for id, name, own in IMAGES):
            raise Refusal(422, "invalid_input", "invalid input in field 'image'")
        if body["location"] in self.sold_out:
            raise Refusal(412, "resource_unavailable", "server location disabled")
        if len(self.servers) >= self.server_limit:
            raise Refusal(403, "resource_limit_exceeded", "server limit reached")
        if any(it["body"]["name"] == body["name"] for it in self.servers.values()):
            raise Refusal(409, "uniqueness_error", "server name is already used")
        address, now = self.next_address(), time.monotonic()
        id, fails = 1000 + self.launches, body["location"] in self.fails_late
        self.servers[id] = {
            "body": body,
            "address": address,
            "created": datetime.now(UTC).isoformat(),
            "boots": float("inf") if fails else now + self.boot_seconds,
            "ends": now + self.boot_seconds if fails else float("inf"),
        }
        action = self.action("create_server", id)
        if fails:
            error = {"code": "placement_error", "message": "error during placement"}
            self.actions[action["id"]] = action | {"status": "error", "error": error}
        return {
            "server": self.show(id),
            "action": action,
            "next_actions": [],
            "root_password": None,
        }

    def action(self, command, server):
        id = len(self.actions) + 1
        resources = [{"id": server, "type": "server"}]
        action = {"id": id, "command": command, "resources": resources, "error": None}
        self.actions[id] = action | {"status": "success"}
        return action | {"status": "running"}

    def show(self, id):
        server = self.servers[id]
        body, left = server["body"], server["boots"] - time.monotonic()
        # A new server is off for a moment before it starts.
        status = "initializing" if left > self.boot_seconds / 2 else "off"
        if left <= 0:
            status = "running" if server["ends"] == float("inf") else "deleting"
        ipv4 = {"id": id, "ip": server["address"], "blocked": False, "dns_ptr": ""}
        private = {"ip": server["address"].replace("198.18", "198.19"), "alias_ips": []}
        return {
            "id": id,
            "name": body["name"],
            "status": status,
            "created": server["created"],
            "server_type": server_type(body["server_type"], {}),
            "labels": body["labels"],
            "location": {"id": LOCATIONS.index(body["location"]) + 1, "name": body["location"]},
            "public_net": {
                "ipv4": ipv4 if body.get("public_net", {}).get("enable_ipv4", True) else None,
                "ipv6": None,
                "floating_ips": [],
            },
            "private_net": [
                private | {"network": it, "mac_address": ""} for it in body.get("networks", [])
            ],
        }


def server_type(name, in_each_location):
    cores, memory, arch, price = TYPES[name]
    # The last location is the dearest.
    amounts = [f"{(price or 0) * share:.10f}" for share in (1, 1, 1.2)]
    return {
        "id": list(TYPES).index(name) + 1,
        "name": name,
        "cores": cores,
        "memory": float(memory),
        "disk": 40,
        "architecture": arch,
        "prices": [
            {"location": at, "price_hourly": {"net": net, "gross": net}}
            for at, net in zip(LOCATIONS, amounts, strict=True)
        ],
        "locations": [
            {
                "id": id + 1,
                "name": at,
                "deprecation": None,
                "available": name != "cx43",
                "recommended": True,
            }
            | in_each_location
            for id, at in enumerate(LOCATIONS)
            if in_each_location is not None
        ],
    }
