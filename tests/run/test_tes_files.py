"""The inputs and outputs of TES tasks, with real containers on a local pool, and S3 from moto."""

import hashlib
import json
import os
import random
import re
import signal
import subprocess
import threading
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import boto3
import pytest
import tes
from harness import BINARY, eventually

from tes_rig import shell


def tree(folder):
    files = sorted(it for it in Path(folder).rglob("*") if it.is_file())
    return {str(it.relative_to(folder)): it.read_text() for it in files}


def test_executors_share_volumes_and_have_their_streams_variables_and_directory(api):
    here = Path.cwd()
    log = api.run(
        shell("tr a-z A-Z", stdin="/in/text", stdout="/shared/upper"),
        shell("pwd; cat /shared/upper; echo $A >&2", workdir="/new/dir", env={"A": "it's $B"})
        | {"stdout": "/logs/both", "stderr": "/logs/both"},
        # Cromwell's script writes the file of its own standard output, as this does.
        shell("echo once | tee /logs/twice", stdout="/logs/twice"),
        inputs=[{"path": "/in/text", "content": "quiet\n"}],
        outputs=[{"path": "/logs", "url": f"file://{here}/my%20logs"}],
        volumes=["/shared/"],
    )
    found = tree("my logs")
    assert sorted(found["both"].splitlines()) == ["/new/dir", "QUIET", "it's $B"]
    assert found["twice"] == "once\n" and log["logs"][0]["stdout"] == "QUIET\n"
    assert log["outputs"][0]["url"] == f"file://{here}/my%20logs/both"


def test_any_absolute_path_works_and_hides_nothing_of_the_image(api):
    here, odd = Path.cwd(), '/a:b,c "d"'
    inputs = ["/at-root", "/usr/share/added", "/bin/deep/er", f"{odd}/in"]
    outputs = ["/result", "/usr/share/result", "/tmp/result", f"{odd}/out", "/usr/share/shipped"]
    write = "".join(f"echo {n} >'{it}'; " for n, it in enumerate(outputs[:-1]))
    log = api.run(
        shell(f"cat {' '.join(map(repr, inputs))} /usr/share/shipped; {write} echo >/usr/a.txt"),
        shell("cat /result; echo more >>/usr/share/result"),
        inputs=[{"path": it, "content": f"{n} "} for n, it in enumerate(inputs)],
        outputs=[{"path": it, "url": f"{here}/{n}"} for n, it in enumerate(outputs)]
        + [{"path": "/usr/*.txt", "path_prefix": "/usr/", "url": str(here)}],
    )
    assert [it["stdout"] for it in log["logs"]] == ["0 1 2 3 shipped\n", "0\n"]
    expected = {"0": "0\n", "1": "1\nmore\n", "2": "2\n", "3": "3\n", "4": "shipped\n"}
    assert tree(here) == expected | {"a.txt": "\n"}


def test_directories_wildcards_and_links(api):
    here = Path.cwd()
    Path("in/empty").mkdir(parents=True)
    Path("tool").write_text("#!/bin/sh\necho ran")
    Path("tool").chmod(0o755)
    Path("in/tool").symlink_to(here / "tool")
    script = """test -d /in/empty; mkdir -p /o/a /o/b /o/dir/sub /o/dir/empty; /in/tool >/o/a/1.txt
        touch /o/b/2.txt /o/b/.3.txt /o/b/4.csv /o/dir/sub/5; ln -s /in/tool /o/dir/link"""
    task = api.until(
        api.create(
            shell(script) | {"image": "tools-as-user"},
            inputs=[{"path": "/in", "url": f"{here}/in"}],
            outputs=[
                {"path": "/o/[ab]/*.txt", "path_prefix": "/o", "url": f"{here}/out/glob"},
                {"path": "/o/**/{4,5}*", "path_prefix": "/o/", "url": f"{here}/out/deep"},
                {"path": "/o/*.none", "path_prefix": "/o", "url": f"{here}/out/none"},
                {"path": "/o/dir", "type": "FILE", "url": f"{here}/out/dir"},
            ],
        )
    )
    assert task["state"] == "COMPLETE", task["logs"]
    assert tree("out") == {
        "deep/b/4.csv": "",
        "deep/dir/sub/5": "",
        "dir/link": "#!/bin/sh\necho ran",
        "dir/sub/5": "",
        "glob/a/1.txt": "ran\n",
        "glob/b/2.txt": "",
    }
    assert Path("out/dir/empty").is_dir() and os.access("out/dir/link", os.X_OK)
    assert task["inputs"][0]["type"] == task["outputs"][3]["type"] == "DIRECTORY"
    assert len(task["logs"][0]["outputs"]) == 6


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("/usr/*.{bam,bai}", ["a.bai", "a.bam"]),
        ("/usr/**/*.txt", ["new/deep/c.txt", "share/b.txt", "top.txt"]),
        ("/usr/**.txt", ["new/deep/c.txt", "share/b.txt", "top.txt"]),
        ("/usr/[^a]*.[[:xdigit:]]", ["b.F"]),
        ("/linked/*.txt", ["b.txt"]),
    ],
)
def test_wildcards_match_where_the_image_has_files_too(api, pattern, expected):
    script = """cd /usr; mkdir -p new/deep
        touch a.bam a.bai a.F b.F b.G top.txt /linked/b.txt new/deep/c.txt"""
    prefix = f"/{pattern.split('/')[1]}/"
    api.run(shell(script), outputs=[{"path": pattern, "path_prefix": prefix, "url": os.getcwd()}])
    assert list(tree(".")) == expected


def test_no_file_takes_the_place_of_another_by_chance(api):
    here = Path.cwd()
    Path("in/sub").mkdir(parents=True)
    for name in ("a", "b", "sub/c"):
        Path("in", name).write_text("outer " * 100_000)
    inputs = [{"path": f"/i/{it}", "content": "inner "} for it in ("a", "sub")]
    inputs.append({"path": "/i", "url": f"{here}/in"})
    log = api.run(shell("cat /i/a /i/sub; head -c5 /i/b"), inputs=inputs)
    assert log["logs"][0]["stdout"] == "inner inner outer"

    twice = [{"path": "/o/a*", "path_prefix": "/o/a", "url": f"{here}/out"}] * 2
    assert len(api.run(shell("echo >/o/a"), outputs=twice)["outputs"]) == 1
    log = api.run(shell("echo >/o/a; echo >/o/aa"), outputs=twice, state="SYSTEM_ERROR")
    assert f"cannot deliver /o/aa: /o/a goes to {here}/out/a too" in log["system_logs"][-1]
    outputs = [{"path": f"/o/{it}", "url": f"{here}/one"} for it in "ab"]
    for task, field in [
        ({"executors": [shell("true")], "outputs": outputs}, "outputs[1].url"),
        ({"executors": [shell("sort", stdin="/f", stdout="/f")]}, "executors[0].stdin"),
    ]:
        status, reply = api.call("/tasks", task)
        assert status == 400 and field in reply


def test_no_link_leads_out_of_the_roots_or_out_of_a_container(api):
    here, secret = Path.cwd(), api.daemon.folder / "fleetfit.toml"
    Path("in").mkdir()
    Path("in/link").symlink_to(secret)
    log = api.run(shell("true"), inputs=[{"path": "/i", "url": f"{here}/in"}], state="SYSTEM_ERROR")
    assert "link: it is not in a folder" in log["system_logs"][-1]

    script = f"mkdir /o; ln -s {secret} /o/absolute; ln -s {'../' * 20}{secret} /o/relative; echo >/o/plain"
    log = api.run(shell(script), outputs=[{"path": "/o", "url": f"{here}/o"}], state="SYSTEM_ERROR")
    assert tree("o") == {"plain": "\n"} and "/o/absolute links to none" in log["system_logs"][-1]
    steps = shell(f"ln -s {secret} /v/out"), shell("echo overwritten", stdout="/v/out")
    api.run(*steps, volumes=["/v"])

    # These links are planted after the task has been accepted.
    outputs = [{"path": "/o/a", "url": f"{here}/{it}"} for it in ("late/a", "file")]
    task_id = api.create(shell("sleep 1; echo new >/o/a"), outputs=outputs)
    Path("late").symlink_to(api.daemon.folder)
    Path("file").symlink_to(secret)
    task = api.until(task_id)
    assert task["state"] == "SYSTEM_ERROR" and Path("file").read_text() == "new\n"
    assert [len(it["logs"]) for it in task["logs"]] == [0, 1], "Nextflow must not read a 0"
    assert not Path("late/a").exists() and "local_roots" in secret.read_text()


def test_a_missing_input_or_output_is_a_system_error_with_its_cause(api):
    here = Path.cwd()
    log = api.run(shell("true"), inputs=[{"path": "/a", "url": f"{here}/a"}], state="SYSTEM_ERROR")
    assert log["system_logs"][-1] == f"cannot read {here}/a: there is no such file or directory"
    outputs = [{"path": f"/o/{it}", "url": f"{here}/{it}"} for it in "ab"]
    log = api.run(shell("echo >/o/b"), outputs=outputs, state="SYSTEM_ERROR")
    assert log["system_logs"][-1] == "the output /o/a was not made" and tree(here) == {"b": "\n"}
    api.daemon.add_settings("optional_outputs = true")
    assert "/o/a was not made" in api.run(shell("echo >/o/b"), outputs=outputs)["system_logs"][0]
    eventually(api.daemon.is_empty)


def test_settings_that_would_expose_the_daemon_are_refused(tmp_path):
    for folder in ("data/tasks", "keys", "store", "free"):
        (tmp_path / folder).mkdir(parents=True)
    (tmp_path / "keys/token").write_text("0123456789abcdef" * 2)
    (tmp_path / "link").symlink_to("keys")
    start = "data_dir = 'data'\nauth.tokens.a = { role = 'admin', file = 'link/token' }\n"

    def check(settings):
        (tmp_path / "store/fleetfit.toml").write_text(start + settings)
        line = [BINARY, "check", "--config=store/fleetfit.toml"]
        return subprocess.run(
            line, cwd=tmp_path, capture_output=True, text=True, check=False
        ).stderr

    assert check("tes.local_roots = ['free']") == ""
    for root in ("/", ".", "data/tasks", "keys", "link", "store"):
        assert "overlaps the daemon's own" in check(f"tes.local_roots = ['{root}']"), root
    assert "make the folder" in check("tes.local_roots = ['none']")
    for bucket in ("s3://a", "s3://a/own/more"):
        assert "overlaps tasks.store" in check(
            f"tasks.store = 's3://a/own'\ntes.buckets = ['{bucket}']"
        )
    assert check("tasks.store = 's3://a/own'\ntes.buckets = ['s3://a/owned', 'gs://a']") == ""


class Relay(BaseHTTPRequestHandler):
    """Stands before moto, and notes who moves how many bytes. A request with a signed URL is a VM's."""

    protocol_version = "HTTP/1.1"

    def do_GET(self):
        body, is_signed = (
            self.rfile.read(int(self.headers["Content-Length"] or 0)),
            "-Signature=" in self.path,
        )
        if self.server.refuses(self, is_signed):
            self.close_connection = True
            return
        upstream = HTTPConnection(self.server.moto)
        upstream.request(self.command, self.path, body, dict(self.headers))
        answer = upstream.getresponse()
        data = answer.read()
        self.server.moved[is_signed] += len(body) + len(data)
        self.send_response_only(answer.status)
        for name, value in answer.getheaders():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(data)
        self.close_connection = True

    do_PUT = do_POST = do_HEAD = do_DELETE = do_GET

    def log_message(self, *_):
        pass


@pytest.fixture
def bucket(api, s3):
    """The relay, whose `client` goes straight to the bucket `results`."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Relay) as relay:
        relay.moto, relay.moved, relay.refuses = (
            s3.removeprefix("http://"),
            [0, 0],
            lambda *_: False,
        )
        relay.client = boto3.client("s3", endpoint_url=s3, region_name="us-east-1")
        relay.url = f"http://127.0.0.1:{relay.server_port}"
        threading.Thread(target=relay.serve_forever, daemon=True).start()
        api.daemon.add_settings(f"buckets = ['s3://results/w']\ns3_endpoint = '{relay.url}'")
        yield relay
        relay.shutdown()


def read(bucket, key):
    return bucket.client.get_object(Bucket="results", Key=key)["Body"].read()


def test_py_tes_with_s3(api, bucket):
    for key, text in {
        "in/": "",
        "in/sub/": "",
        "in/sub/a b+%41é": "1",
        "in/empty": "",
        "inner": "2",
    }.items():
        bucket.client.put_object(Bucket="results", Key=f"w/{key}", Body=text.encode())
    task = tes.Task(
        inputs=[tes.Input(path="/i", url="s3://results/w/in/", type="DIRECTORY")],
        outputs=[tes.Output(path="/o", url="s3://results/w/out", type="DIRECTORY")],
        executors=[tes.Executor(**shell("cp -r /i/* /o"))],
    )
    client = tes.HTTPClient(api.origin)
    assert client.wait(client.create_task(task), timeout=60).state == "COMPLETE"
    listed = bucket.client.list_objects_v2(Bucket="results", Prefix="w/out")["Contents"]
    assert {it["Key"]: it["Size"] for it in listed} == {"w/out/empty": 0, "w/out/sub/a b+%41é": 1}
    missing = [{"path": "/i", "url": "s3://results/w/none"}]
    assert (
        "no such file"
        in api.run(shell("true"), inputs=missing, state="SYSTEM_ERROR")["system_logs"][-1]
    )
    outside = {
        "executors": [shell("true")],
        "inputs": [{"path": "/i", "url": "s3://results/work/a"}],
    }
    assert api.call("/tasks", outside)[0] == 400
    outside["inputs"][0]["url"] = "s3://results/w/in//empty"
    assert "must not have '//'" in api.call("/tasks", outside)[1]
    bucket.client.put_object(Bucket="results", Key="w/inner/most", Body=b"3")
    both = [{"path": f"/{n}", "url": f"s3://results/w/inner{it}"} for n, it in enumerate(["", "/"])]
    assert api.run(shell("cat /0 /1/most"), inputs=both)["logs"][0]["stdout"] == "23"


def test_a_bucket_that_is_down_holds_up_neither_a_cancellation_nor_other_outputs(api, bucket):
    tries = []
    bucket.refuses = lambda *_: tries.append(1) or True
    outputs = [{"path": "/o/many", "url": "s3://results/w/many"}]
    step = shell("mkdir /o/many; for n in $(seq 20); do echo >/o/many/$n; done; echo >/o/b")
    task_id = api.create(step, outputs=outputs)
    eventually(lambda: tries, 60)
    api.call(f"/tasks/{task_id}:cancel", {})
    eventually(lambda: api.get(task_id)["state"] == "CANCELED", 10)

    api.daemon.add_settings("[tasks]\nstore_timeout = '1s'")
    outputs.append({"path": "/o/b", "url": f"{Path.cwd()}/b"})
    task = api.until(api.create(step, outputs=outputs))
    assert task["state"] == "SYSTEM_ERROR" and tree(".") == {"b": "\n"}
    assert [it["path"] for it in task["logs"][1]["outputs"]] == ["/o/b"]


def test_an_input_that_is_gone_after_a_restart_is_not_left_over(api, bucket):
    for key in ("a", "b"):
        bucket.client.put_object(Bucket="results", Key=f"w/in/{key}", Body=b"1")
    bucket.refuses = lambda call, _: call.path.endswith("/in/b")
    task_id = api.create(shell("ls /i"), inputs=[{"path": "/i", "url": "s3://results/w/in"}])
    eventually(lambda: list(api.daemon.folder.glob("**/tree/i/a")), 60)
    api.daemon.process.kill()
    bucket.client.delete_object(Bucket="results", Key="w/in/a")
    bucket.refuses = lambda *_: False
    api.daemon.add_settings("")
    assert api.until(task_id)["logs"][0]["logs"][0]["stdout"] == "b\n"


LARGE = random.Random(1).randbytes(40 << 20)


def copy_large(api, scheme="s3"):
    return api.create(
        shell("cp /i/large /o/large; env"),
        inputs=[{"path": "/i/large", "url": f"{scheme}://results/w/large"}],
        outputs=[{"path": "/o/large", "url": f"{scheme}://results/w/copy"}],
    )


@pytest.mark.parametrize("vm_is_cut_off", [False, True])
def test_a_large_object_passes_the_daemon_by_unless_the_vm_cannot_reach_it(
    api, bucket, vm_is_cut_off
):
    bucket.client.put_object(Bucket="results", Key="w/large", Body=LARGE)
    bucket.refuses = lambda _, is_signed: is_signed and vm_is_cut_off
    task = api.until(copy_large(api))
    assert task["state"] == "COMPLETE" and read(bucket, "w/copy") == LARGE, task["logs"]
    assert (
        bucket.moved[not vm_is_cut_off] >= 2 * len(LARGE) and bucket.moved[vm_is_cut_off] < 100_000
    )
    assert "dummy" not in json.dumps(task)


@pytest.mark.parametrize("kind", ["service_account", "authorized_user"])
def test_only_a_google_service_account_can_sign(api, bucket, google_login, kind):
    """moto stands in for Google's XML API."""
    key = subprocess.check_output(["openssl", "genpkey", "-quiet", "-algorithm", "RSA"], text=True)
    own = {"client_email": "a@b.invalid", "private_key": key} if kind == "service_account" else {}
    login = {
        "client_id": "a",
        "client_secret": "b",
        "refresh_token": "c",
        "token_uri": google_login,
    }
    (api.daemon.folder / "google.json").write_text(json.dumps({"type": kind} | login | own))
    settings = api.daemon.folder / "fleetfit.toml"
    settings.write_text(settings.read_text().replace("s3", "gs"))
    api.daemon.add_settings("gs_credentials_file = 'google.json'")
    bucket.client.put_object(Bucket="results", Key="w/large", Body=LARGE)
    task = api.until(copy_large(api, "gs"))
    assert task["state"] == "COMPLETE" and read(bucket, "w/copy") == LARGE, task["logs"]
    assert bucket.moved[bool(own)] >= 2 * len(LARGE) and bucket.moved[not own] < 100_000


def test_a_crash_in_the_middle_of_an_upload_leaves_no_part_behind(api, bucket):
    bucket.client.put_object(Bucket="results", Key="w/large", Body=LARGE)
    killed = threading.Event()

    def kill_once(request, _):
        if "partNumber=2" in request.path and not killed.is_set():
            api.daemon.process.send_signal(signal.SIGKILL)
            killed.set()

    bucket.refuses = kill_once
    task_id = copy_large(api)
    assert killed.wait(60) and "Uploads" in bucket.client.list_multipart_uploads(Bucket="results")
    api.daemon.add_settings("")
    assert api.until(task_id)["state"] == "COMPLETE" and read(bucket, "w/copy") == LARGE
    eventually(lambda: "Uploads" not in bucket.client.list_multipart_uploads(Bucket="results"))


def test_the_daemons_memory_does_not_grow_with_a_files_size(api):
    here, peaks = Path.cwd(), []
    for size in (40 << 20, 400 << 20):
        with open("large", "wb") as file:
            file.write(LARGE[:1000])
            file.truncate(size)
        files = [[{"path": "/large", "url": f"{here}/{it}"}] for it in ("large", "copy")]
        api.run(shell("true"), inputs=files[0], outputs=files[1])
        digests = [hashlib.file_digest(open(it, "rb"), "md5").digest() for it in ("large", "copy")]  # noqa: SIM115
        assert digests[0] == digests[1]
        status = Path(f"/proc/{api.daemon.process.pid}/status").read_text()
        peaks.append(int(re.search(r"VmHWM:\s*(\d+)", status)[1]) << 10)
    assert peaks[1] - peaks[0] < 100 << 20
