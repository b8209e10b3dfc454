#!/usr/bin/env python3
"""A command provider whose VMs are local processes, each answering its VM id on a loopback port.

Usage: local_cloud.py STATE_DIR launch|list|terminate, with the request on standard input.
For a real cloud, keep `main` and put calls to its API in the three functions that it picks from.
"""

import fcntl
import json
import os
import socket
import sys
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, NoReturn

Json = dict[str, Any]
MAX_VMS = 16


def main() -> None:
    calls = {"launch": launch, "list": list_vms, "terminate": terminate}
    if len(sys.argv) != 3 or sys.argv[2] not in calls:
        refuse("invalid", "usage: local_cloud.py STATE_DIR launch|list|terminate")
    # An exception exits with no refusal, which rightly leaves the outcome unknown.
    print(json.dumps(calls[sys.argv[2]](Path(sys.argv[1]), json.load(sys.stdin))))


def refuse(error: Literal["no_capacity", "throttled", "invalid"], message: str) -> NoReturn:
    """Only for when it is certain that the call changed nothing."""
    print(json.dumps({"error": error, "message": message}))
    sys.exit(1)


def launch(state: Path, request: Json) -> Json:
    state.mkdir(parents=True, exist_ok=True)
    if len(list(state.glob("*.json"))) >= MAX_VMS:
        refuse("no_capacity", f"this cloud has room for {MAX_VMS} VMs")
    provider_id = uuid.uuid4().hex
    listener = socket.create_server(("127.0.0.1", 0))
    vm = {key: request[key] for key in ("fleet_id", "pool", "vm_id")}
    vm |= {"provider_id": provider_id, "address": f"127.0.0.1:{listener.getsockname()[1]}"}

    # The record comes first, so that no VM ever exists that `list` cannot find. On a real cloud,
    # pass these as tags in the call that creates the VM. The VM holds the lock while it lives.
    draft, path = state / f"{provider_id}.draft", state / f"{provider_id}.json"
    with draft.open("w") as record:
        fcntl.flock(record, fcntl.LOCK_EX)
        print(json.dumps(vm), file=record, flush=True)
        draft.rename(path)
        if os.fork() == 0:
            be_a_vm(listener, path, request["vm_id"])
    return {"provider_id": provider_id}


def list_vms(state: Path, request: Json) -> Json:
    vms = []
    # Not `glob`, which takes an unreadable directory for an empty one.
    for path in state.iterdir() if state.exists() else []:
        vm = read_if_alive(path) if path.suffix == ".json" else None
        if vm and (vm["fleet_id"], vm["pool"]) == (request["fleet_id"], request["pool"]):
            stopping = path.with_suffix(".stop").exists()
            vms.append(vm | {"state": "stopping" if stopping else "running"})
    return {"vms": vms}


def terminate(state: Path, request: Json) -> Json:
    # Going by the listing leaves other fleets' VMs alone, and succeeds for one that is gone.
    for vm in list_vms(state, request)["vms"]:
        if vm["provider_id"] == request["provider_id"]:
            (state / f"{vm['provider_id']}.stop").touch()
    return {}


def read_if_alive(path: Path) -> Json | None:
    """Removes the files of a VM that has ended."""
    with suppress(FileNotFoundError), path.open() as record:
        try:
            fcntl.flock(record, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            vm: Json = json.load(record)
            return vm
        path.with_suffix(".stop").unlink(missing_ok=True)
        path.unlink()
    return None


def be_a_vm(listener: socket.socket, record: Path, vm_id: str) -> NoReturn:
    os.setsid()
    nowhere = os.open(os.devnull, os.O_RDWR)
    for stream in range(3):
        os.dup2(nowhere, stream)
    listener.settimeout(0.1)
    while record.exists() and not record.with_suffix(".stop").exists():
        with suppress(OSError), listener.accept()[0] as connection:
            connection.sendall(f"{vm_id}\n".encode())
    os._exit(0)


if __name__ == "__main__":
    main()
