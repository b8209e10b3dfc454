"""What the tests of TES share. They run under `isolated`."""

import json
import os
import re
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import Request, urlopen

from harness import eventually

GUIDE = Path(__file__).parents[2] / "docs/guides/workflows.md"
BUILD_IMAGES = Path(__file__).with_name("build-images")
ENDS = ("COMPLETE", "EXECUTOR_ERROR", "SYSTEM_ERROR", "CANCELED")


def check_isolation():
    assert os.environ.get("ISOLATED"), "run this under tests/run/isolated"


def shell(script, **more):
    """An executor."""
    return {"image": "tools", "command": ["sh", "-ec", script], **more}


def from_guide(name):
    """The text that the guide says to save under this name."""
    return re.search(rf"as `{re.escape(name)}`.*?```\w+\n(.*?)```", GUIDE.read_text(), re.DOTALL)[1]


class Api:
    """The raw API of a daemon, wherever that listens just now."""

    def __init__(self, daemon):
        self.daemon = daemon

    @property
    def origin(self):
        return re.search(r"url=(http://[\d.:]+)", (self.daemon.folder / "log").read_text())[1]

    def call(self, path, body=None, prefix="/ga4gh/tes/v1", **headers):
        """Returns the status and the reply. With a body it is a POST."""
        data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
        headers = {"Content-Type": "application/json"} | {
            name.replace("_", "-"): value for name, value in headers.items()
        }
        try:
            with urlopen(Request(self.origin + prefix + path, data, headers), timeout=60) as reply:
                return reply.status, json.load(reply)
        except HTTPError as error:
            return error.code, error.read().decode()

    def create(self, *executors, **more):
        status, reply = self.call("/tasks", {"executors": executors, **more})
        assert status == 200, reply
        return reply["id"]

    def get(self, task_id, view="FULL"):
        return self.call(f"/tasks/{task_id}?view={view}")[1]

    def until(self, task_id, states=ENDS):
        eventually(lambda: self.get(task_id, "MINIMAL")["state"] in states, 400)
        return self.get(task_id)

    def run(self, *executors, state="COMPLETE", **more):
        """Returns the log of a task that has ended in this state."""
        task = self.until(self.create(*executors, **more))
        assert task["state"] == state, json.dumps(task["logs"], indent=1)
        return task["logs"][0]
