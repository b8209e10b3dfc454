"""The HTTP server of a mock, and the hooks by which a test makes it misbehave."""

import json
import sys
import threading
import time
import traceback
from dataclasses import dataclass
from email.message import Message
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit


@dataclass
class Request:
    method: str
    path: str
    query: dict
    headers: Message
    body: bytes

    @property
    def is_launch(self):
        if b"Action=RunInstances" in self.body:
            return b"DryRun" not in self.body
        return self.method == "POST" and self.path.endswith(("/servers", "/instances"))

    @property
    def is_deletion(self):
        if b"Action=TerminateInstances" in self.body:
            return b"DryRun" not in self.body
        return self.method == "DELETE" and not self.path.endswith("/servers/0")


class Refusal(Exception):
    def __init__(self, status, code, message=""):
        self.status, self.code, self.message = status, code, message or code


class Hangup(Exception):
    """The connection is closed with no reply."""


class Cloud:
    def __init__(self):
        self.lock = threading.RLock()
        self.requests = []
        # What a client or the mock did that the API does not allow. Leaving the mock checks it.
        self.violations = []
        # Called without the lock, before and after a request takes effect. They may raise.
        self.before = self.after = lambda request: None
        self.boot_seconds = 0.2
        self.sold_out = set()
        self.launches = 0
        # How many seconds its clock is ahead.
        self.lead = 0

    def __enter__(self):
        self.server = Server(("127.0.0.1", 0), Handler)
        self.server.cloud = self
        self.url = f"http://127.0.0.1:{self.server.server_port}"
        threading.Thread(target=self.server.serve_forever, args=[0.02], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.server.shutdown()
        self.server.server_close()
        assert not self.violations, self.violations[0]

    def next_address(self):
        self.launches += 1
        return f"198.18.{self.launches // 250}.{self.launches % 250 + 1}"

    def headers(self):
        return {}

    def answer(self, request):
        self.requests.append(request)
        try:
            self.before(request)
            with self.lock:
                status, reply = self.handle(request)
                reply = json.dumps(reply)
            self.after(request)
        except Refusal as refusal:
            return refusal.status, json.dumps(self.error(refusal))
        return status, reply


class Server(ThreadingHTTPServer):
    request_queue_size = 256

    def handle_error(self, *_):
        if not isinstance(sys.exc_info()[1], OSError):
            self.cloud.violations.append(traceback.format_exc())


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def serve(self):
        url, cloud = urlsplit(self.path), self.server.cloud
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        request = Request(self.command, url.path, dict(parse_qsl(url.query)), self.headers, body)
        try:
            status, reply = cloud.answer(request)
        except Hangup:
            self.close_connection = True
            return
        self.send_response(status)
        usual = {"Content-Type": "application/json", "Content-Length": len(reply)}
        for name, value in (usual | cloud.headers()).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(reply.encode())

    do_GET = do_POST = do_DELETE = serve

    def date_time_string(self, _=None):
        return super().date_time_string(time.time() + self.server.cloud.lead)

    def log_message(self, *_):
        pass
