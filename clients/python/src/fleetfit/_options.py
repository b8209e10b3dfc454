"""How to reach a daemon: its addresses, TLS and a token."""

import codecs
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from urllib.parse import urlsplit

import grpc

from . import _api
from ._errors import Invalid

File = str | os.PathLike[str]

_MAX_FILE_BYTES = 1 << 20
_CHANNEL = [
    # Otherwise a new channel would share the old one's connection, and its back-off.
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.enable_http_proxy", 0),
    ("grpc.max_receive_message_length", _api.MAX_RESPONSE_BYTES),
    # Pings notice a daemon that has hung under a watch.
    ("grpc.keepalive_time_ms", 10_000),
    ("grpc.keepalive_timeout_ms", 10_000),
    ("grpc.http2.ping_timeout_ms", 10_000),
    ("grpc.http2.max_pings_without_data", 0),
]


def variable(name: str) -> str | None:
    return os.environ.get(f"FLEETFIT_{name}") or None


@dataclass(frozen=True)
class Options:
    """How to reach a daemon. The files are read for each connection, so they can be replaced."""

    endpoints: Sequence[str]
    token: str | None = field(repr=False)
    token_file: File | None
    ca_file: File | None
    cert_file: File | None
    key_file: File | None
    patience: float

    def __post_init__(self) -> None:
        if not self.endpoints:
            raise Invalid("no endpoint is given")
        if (self.cert_file is None) != (self.key_file is None):
            raise Invalid("a client certificate and its key go together")
        self.metadata()
        for endpoint in self.endpoints:
            self.channel(endpoint).close()

    def metadata(self) -> tuple[tuple[str, str], ...]:
        token = read_text(self.token_file) if self.token_file else self.token
        if token is None:
            return ()
        if not (token.isascii() and token.strip().isprintable()):
            raise Invalid("the token must be one line of ASCII")
        return (("authorization", f"Bearer {token.strip()}"),)

    def channel(self, endpoint: str) -> grpc.Channel:
        files = (self.ca_file, self.key_file, self.cert_file)
        url = endpoint if "://" in endpoint else f"http{'s' * any(files)}://{endpoint}"
        try:
            parts = urlsplit(url)
            port = parts.port
        except ValueError:
            parts = None
        if parts is None or not parts.hostname or parts.scheme not in ("http", "https"):
            raise Invalid(f"the endpoint {url!r} is not a URL such as http://127.0.0.1:50051")
        if parts.scheme == "https":
            pems = [read_text(file).encode() if file else None for file in files]
            return grpc.secure_channel(parts.netloc, grpc.ssl_channel_credentials(*pems), _CHANNEL)
        if any(files):
            raise Invalid(f"the endpoint {url!r} would not use the certificates; write https://")
        return grpc.insecure_channel(parts.netloc + ("" if port else ":80"), _CHANNEL)


def read_text(path: File) -> str:
    """Reads a small text file: UTF-8, or UTF-16 with a byte-order mark, as PowerShell saves it."""
    try:
        with open(path, "rb") as file:
            data = file.read(_MAX_FILE_BYTES + 1)
    except OSError as cause:
        raise Invalid(f"{path}: cannot read it: {cause.strerror}") from None
    if len(data) > _MAX_FILE_BYTES:
        raise Invalid(f"{path}: it is over the limit of 1 MiB")
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return data.decode("utf-16" if is_wide else "utf-8-sig", errors="replace")
