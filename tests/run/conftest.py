"""`fleetfit run` and its adapters, against the built binary. They need ssh and the installed package."""

import os
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from urllib.error import URLError
from urllib.request import Request, urlopen

import pytest
from harness import BINARY, GUEST, Daemon, eventually, free_address

from tes_rig import BUILD_IMAGES, Api, check_isolation

os.environ["PATH"] = f"{Path(BINARY).parent}:{os.environ['PATH']}"


class Fleet(Daemon):
    def spawn(self, flags, *command, **options):
        line = [BINARY, "run", f"--endpoint={self.address}", *flags.split(), "--", *command]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        return subprocess.Popen(line, **{"bufsize": 0, **pipes, **options})

    def call(self, flags, *command, input=b"", **options):
        """Returns the exit code, the output and the errors."""
        with self.spawn(flags, *command, **options) as process:
            try:
                output, errors = process.communicate(input, timeout=600)
            finally:
                process.kill()
        return process.returncode, output, errors.decode(errors="replace")

    def shell(self, flags, script, **options):
        return self.call(f"cpu=1 {flags}", "sh", "-c", script, **options)

    def typed(self, line, *command, **options):
        """Any other command of fleetfit's. Returns the exit code, the output and the errors."""
        words = [
            BINARY,
            *line.split(),
            f"--endpoint={self.address}",
            *(["--", *command] if command else []),
        ]
        done = subprocess.run(words, capture_output=True, timeout=600, check=False, **options)
        return (
            done.returncode,
            done.stdout.decode(errors="replace"),
            done.stderr.decode(errors="replace"),
        )

    def submit(self, flags, script, **options):
        """Returns the id of a task that runs the script."""
        code, output, errors = self.typed(f"submit {flags}", "sh", "-c", script, **options)
        assert code == 0, errors
        return output.strip()

    def wait(self, ids):
        return self.typed(f"wait {ids}")[0]

    def task(self, task_id):
        [task] = eventually(lambda: self.run(f"tasks {task_id}"))["tasks"]
        return task

    def until_running(self, task_id):
        eventually(lambda: self.task(task_id)["state"] == "TASK_STATE_RUNNING", 400)
        return self.task(task_id)

    def ends(self, task_id):
        return [it["end"].removeprefix("ATTEMPT_END_") for it in self.task(task_id)["attempts"]]

    def add_settings(self, text):
        """Restarts it with more lines in the pool's table."""
        settings = self.folder / "fleetfit.toml"
        settings.write_text(f"{settings.read_text()}{text}\n")
        return self.start(self.address)

    def is_empty(self):
        return self.jobs() == [] and self.run("vms")["vms"] == []


@pytest.fixture(scope="session")
def fleet_class():
    return Fleet


TYPES = "vm_types = [{ name = 'a', capacity = { cpu = 4, memory = '8Gi', gpu = 2 }, devices = ['gpu'] }]\n"


def serving(tmp_path, monkeypatch, config, wrapper=()):
    fleet = Fleet(tmp_path / "daemon", config, wrapper).start()
    monkeypatch.setenv("FLEETFIT_ENDPOINT", fleet.address)
    (tmp_path / "project").mkdir()
    monkeypatch.chdir(tmp_path / "project")
    yield fleet
    fleet.run("shutdown default --force --wait --timeout=3s")
    fleet.kill()


@pytest.fixture
def here(request, tmp_path, monkeypatch):
    """A daemon with a local pool. The test works in an empty folder.

    With the mark `own_mounts`, jobs can mount things where only the daemon and its jobs see them.
    """
    config = f"auth.allow_unauthenticated = true\n[pools.default]\nprovider.kind = 'local'\n{TYPES}"
    has_own_mounts = request.node.get_closest_marker("own_mounts")
    wrapper = ["unshare", "--map-root-user", "--mount"] if has_own_mounts else []
    yield from serving(tmp_path, monkeypatch, config, wrapper)


@pytest.fixture
def over_ssh(tmp_path, monkeypatch):
    """The same with stand-ins for a cloud, ssh and systemd, for the tests of how those are used."""
    monkeypatch.setenv("PATH", f"{Path(__file__).parent / 'stand-ins'}:{os.environ['PATH']}")
    monkeypatch.setenv("STAND_IN_HOME", str(tmp_path))
    (tmp_path / "secret").write_text("0123456789abcdef" * 2)
    config = """[pools.default]
        provider = { kind = 'command', command = ['cloud'], poll_interval = '50ms', visibility_timeout = '0s' }
        ssh.secret_file = '../secret'
    """
    yield from serving(tmp_path, monkeypatch, config + TYPES)


@pytest.fixture
def s3(moto):
    """The URL of a server with the bucket `results`."""
    return moto[0]


@pytest.fixture
def moto(monkeypatch):
    """That URL, and the server's process."""
    for name in [it for it in os.environ if it.lower().endswith("_proxy") or it.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in {
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy-secret",
        "AWS_EC2_METADATA_DISABLED": "true",
        "NO_GCE_CHECK": "true",
    }.items():
        monkeypatch.setenv(name, value)
    address = free_address()

    def make_bucket():
        try:
            return urlopen(Request(f"http://{address}/results", method="PUT"))
        except URLError:
            return None

    line = ["moto_server", "-H", "127.0.0.1", "-p", address.split(":")[1]]
    with subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        try:
            eventually(make_bucket, 60)
            yield f"http://{address}", server
        finally:
            server.kill()


class GoogleLogin(BaseHTTPRequestHandler):
    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        self.send_response(200)
        self.end_headers()
        self.wfile.write(b'{"access_token": "dummy", "expires_in": 3600}')


@pytest.fixture
def google_login():
    """The URL of a server that gives anyone a token."""
    with HTTPServer(("127.0.0.1", 0), GoogleLogin) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture(scope="session")
def images():
    check_isolation()
    subprocess.run([BUILD_IMAGES], check=True)


@pytest.fixture
def api(here, images, tmp_path):
    """TES on the local pool. Its tasks may use the folder that the test works in."""
    return Api(here.add_settings(f"[tes]\nlocal_roots = ['{tmp_path}/project']"))


@pytest.fixture(scope="session")
def fleet(tmp_path_factory):
    """One real guest, booted once. FLEETFIT_TEST_SSH_GUEST names what build-ssh-guest.sh built."""
    assert GUEST, "FLEETFIT_TEST_SSH_GUEST is not set"
    folder = tmp_path_factory.mktemp("guest")
    for name in ("vmlinuz", "initrd.img", "disk.img"):
        (folder / name).symlink_to(Path(GUEST, name).resolve())
    subprocess.run([BINARY, "init", "qemu"], cwd=folder, check=True)
    (folder / "mine").write_text("#cloud-config\nruncmd: [echo mine >/etc/mine]\n")
    config = (folder / "fleetfit.toml").read_text()
    config = config.replace("secret_file =", "user_data_file = 'mine'\nsecret_file =")
    config = config.replace("[pools.default]", "[pools.default]\nmax_vm_lifetime = '9h'")
    # A second pool shares the secret. Its one VM is only a name.
    cloud = Path(__file__).parent / "stand-ins/cloud"
    config += f"""[pools.other]
        provider = {{ kind = 'command', command = ['{cloud}'], visibility_timeout = '0s' }}
        ssh.secret_file = 'ssh.secret'
        vm_types = [{{ name = 'a', capacity = {{ cpu = 1 }} }}]"""
    config += f"\n[tes]\nlocal_roots = ['{tmp_path_factory.mktemp('work', numbered=False)}']"
    config += "\noptional_outputs = true"
    fleet = Fleet(folder, config).start()
    try:
        code, output, errors = fleet.call("cpu=1 memory=256Mi", "cat", "/etc/mine")
        assert (code, output) == (0, b"mine\n") and "to boot" in errors, errors
        assert "denied" not in errors, errors
        yield fleet
        assert fleet.jobs() == []
    finally:
        if fleet.process.poll() is not None:
            fleet.start()
        stopped = [fleet.run(f"shutdown {it} --force --wait") for it in ("default", "other")]
        fleet.kill()
    assert all(stopped)
