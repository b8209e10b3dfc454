import subprocess

import pytest
from harness import Daemon, free_address


@pytest.fixture
def serve(tmp_path):
    daemons = []

    def serve(config=""):
        daemons.append(Daemon(tmp_path / str(len(daemons)), config))
        return daemons[-1].start()

    yield serve
    for daemon in daemons:
        daemon.kill()


@pytest.fixture
def etcd(tmp_path):
    """The settings for replicas on a new etcd."""
    url, peer = f"http://{free_address()}", f"http://{free_address()}"
    flags = [f"--{flag}-client-urls={url}" for flag in ("listen", "advertise")]
    flags += [f"--{flag}-peer-urls={peer}" for flag in ("listen", "initial-advertise")]
    flags += [f"--initial-cluster=default={peer}", f"--data-dir={tmp_path / 'etcd'}"]
    with subprocess.Popen(["etcd", *flags], stderr=subprocess.DEVNULL) as process:
        yield f"store = {{ kind = 'etcd', endpoints = ['{url}'], lease = '2s' }}\n"
        process.kill()
