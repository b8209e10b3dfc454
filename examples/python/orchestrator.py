"""Runs a few pretend jobs through fleetfit, surviving lost VMs and restarts of the daemon."""

import argparse
import sys
import threading
import time
import uuid
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import TypeVar

import grpc

from fleetfit.v1 import fleetfit_pb2 as pb
from fleetfit.v1.fleetfit_pb2_grpc import PlacementServiceStub

T = TypeVar("T")
RETRYABLE = (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED)
ATTEMPTS = 5


def say(line: str) -> None:
    print(line + "\n", end="", flush=True)  # One write, so that threads' lines stay whole.


def retry(call: Callable[[], T], patience: float = 30) -> T:
    """Repeats a call whose outcome is unknown. Every call made here is safe to repeat."""
    deadline, pause = time.monotonic() + patience, 0.1
    while True:
        try:
            return call()
        except grpc.RpcError as error:
            if error.code() not in RETRYABLE or time.monotonic() > deadline:
                raise
        time.sleep(pause)
        pause = min(2 * pause, 1)


class Orchestrator:
    def __init__(self, channel: grpc.Channel, token: str | None, lease: int) -> None:
        self.api = PlacementServiceStub(channel)
        self.metadata = (("authorization", f"Bearer {token}"),) if token else ()
        self.lease = lease
        # By request id, so that news of an earlier attempt is not taken for this one's.
        self.lost: dict[str, threading.Event] = {}
        self.closing = threading.Event()

    def revision(self) -> int:
        request = pb.ListJobsRequest(page_size=1)
        return retry(lambda: self.api.ListJobs(request, timeout=5, metadata=self.metadata)).revision

    def watch(self, after: int | None) -> None:
        """Tells each job of its loss at once, where a renewal would find out later."""
        while not self.closing.is_set():
            try:
                request = pb.WatchRequest(after_revision=after)
                for reply in self.api.Watch(request, metadata=self.metadata):
                    for event in reply.events:
                        lost = self.lost.get(event.job.request_id)
                        if lost and event.type == pb.EVENT_TYPE_JOB_LOST:
                            say(f"watch: {event.job.job_id} lost {event.job.vm_id}")
                            lost.set()
                    after = reply.revision
            except grpc.RpcError as error:
                if error.code() == grpc.StatusCode.OUT_OF_RANGE:
                    after = None  # That history is gone. Renewals will find what was missed.
            except ValueError:  # The channel has been closed.
                return
            if not self.closing.wait(0.5):
                say(f"watch: resuming after revision {after}")

    def run(self, job_id: str, seconds: float) -> None:
        for _ in range(ATTEMPTS):
            # Retries share a request id. A new attempt needs a new one, or it gets the ended job.
            request = pb.PlaceRequest(
                job_id=job_id,
                request_id=str(uuid.uuid4()),
                resources={"cpu": "2", "memory": "4Gi"},
                wait_ready=True,
            )
            request.lease.seconds = self.lease
            lost = self.lost[request.request_id] = threading.Event()
            # Repeating a Place renews its lease, so each wait is shorter than the lease.
            place = partial(self.api.Place, request, timeout=self.lease / 3, metadata=self.metadata)
            try:
                job = retry(place, patience=600).job
                done = job.state == pb.JOB_STATE_RUNNING and self.work(job, seconds, lost)
            finally:
                del self.lost[request.request_id]
            # If this process dies before here, the lease frees the room.
            job = self.release(job_id)
            if done and job.state == pb.JOB_STATE_RELEASED and not job.reason:
                say(f"{job_id} finished")
                return
            say(f"{job_id} ended early: {job.reason}")
        raise RuntimeError(f"{job_id} did not finish in {ATTEMPTS} attempts")

    def work(self, job: pb.Job, seconds: float, lost: threading.Event) -> bool:
        """Returns whether the job kept its place to the end."""
        # Start the real work on job.vm_address here. A mock VM's address leads nowhere.
        say(f"{job.job_id} running on {job.vm_id}")
        end = time.monotonic() + seconds
        request = pb.RenewRequest(job_ids=[job.job_id])  # One call can renew 1,000.
        while (left := end - time.monotonic()) > 0:
            if lost.wait(min(left, self.lease / 3)):
                return False
            reply = retry(lambda: self.api.Renew(request, timeout=5, metadata=self.metadata))
            if reply.renewals[0].HasField("error"):
                return False  # Stop the real work: its room may be another job's by now.
        return True

    def release(self, job_id: str) -> pb.Job:
        request = pb.ReleaseRequest(job_id=job_id)
        return retry(lambda: self.api.Release(request, timeout=5, metadata=self.metadata)).job


def connect(endpoint: str, ca_file: Path | None) -> grpc.Channel:
    options = [
        ("grpc.max_reconnect_backoff_ms", 1000),
        ("grpc.keepalive_time_ms", 30_000),  # Notices a watch whose peer has vanished.
    ]
    if ca_file is None:
        return grpc.insecure_channel(endpoint, options)
    roots = grpc.ssl_channel_credentials(ca_file.read_bytes())
    return grpc.secure_channel(endpoint, roots, options)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("endpoint", help="HOST:PORT")
    parser.add_argument("--token-file", type=Path, help="a token with the role place")
    parser.add_argument("--ca-file", type=Path, help="use TLS, and trust these authorities")
    parser.add_argument("--jobs", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=5, help="how long each job works")
    parser.add_argument("--lease", type=int, default=15, help="in seconds")
    args = parser.parse_args()
    if args.jobs < 1 or args.lease < 1:
        parser.error("--jobs and --lease must be at least 1")
    token = args.token_file.read_text().strip() if args.token_file else None

    with connect(args.endpoint, args.ca_file) as channel, ThreadPoolExecutor(args.jobs) as pool:
        fleet = Orchestrator(channel, token, args.lease)
        # The revision is read before anything is placed, so the watch misses nothing.
        threading.Thread(target=fleet.watch, args=(fleet.revision(),), daemon=True).start()
        job_ids = [f"py-{uuid.uuid4().hex[:8]}" for _ in range(args.jobs)]
        try:
            list(pool.map(partial(fleet.run, seconds=args.seconds), job_ids))
        finally:
            fleet.closing.set()


if __name__ == "__main__":
    try:
        main()
    except grpc.RpcError as error:
        sys.exit(f"{error.code().name}: {error.details()}")
    except (OSError, RuntimeError) as error:
        sys.exit(str(error))
