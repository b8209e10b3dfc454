import pytest
from harness import Daemon, new_etcd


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
    with new_etcd(tmp_path) as settings:
        yield settings
