"""Ports and game servers on local pools. These need Debian's package teeworlds-server."""

import signal
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import fleetfit
import pytest
from harness import BINARY, eventually

TEEWORLDS = """
[servers.arena]
command = ['/usr/games/teeworlds-server', 'sv_port $(FLEETFIT_PORT_GAME)', 'bindaddr 127.0.0.1',
           'sv_register 0', 'sv_map dm1', 'sv_name first-$(FLEETFIT_PORT_GAME)']
resources = { cpu = 0.25, memory = '64Mi' }
ports = ['game/udp']
ready = 20
"""
# It clears its temporary folder, becomes ready by a file, prints its payload, and ends if that says so.
ECHO = """
rm -r $TMPDIR; mkdir -p ${FLEETFIT_READY_FILE%/*}
touch $FLEETFIT_READY_FILE
until [ -e $FLEETFIT_PAYLOAD_FILE ]; do sleep 0.02; done
cat $FLEETFIT_PAYLOAD_FILE
grep -qa stay $FLEETFIT_PAYLOAD_FILE && exec sleep 600
exit 3
"""


def scripted(script, more=""):
    return f"""[servers.arena]
        command = ['sh', '-c', '''{script}''']
        resources.cpu = 1
        {more}"""


def teeworlds_name(address, port):
    """Asks as the game's own browser does: first for a token, and then with that for the server's details."""
    with socket.socket(type=socket.SOCK_DGRAM) as player:
        player.settimeout(10)
        player.connect((address, port))
        player.send(b"\x04\0\0\xff\xff\xff\xff\x05mine".ljust(520, b"\0"))
        token = player.recv(2000)[8:12]
        player.send(b"\x21" + token + b"mine\xff\xff\xff\xffgie3\x01")
        return player.recv(2000).split(b"inf3\x01")[1].split(b"\0")[1].decode()


def status(fleet):
    return (fleet.run("servers") or {"statuses": [{}]})["statuses"][0]


def until(fleet, **counts):
    eventually(lambda: all(status(fleet).get(f"{it}_count") == counts[it] for it in counts), 90)


def reload(fleet, old, new):
    settings = fleet.folder / "fleetfit.toml"
    settings.write_text(settings.read_text().replace(old, new))
    fleet.process.send_signal(signal.SIGHUP)


def test_twenty_real_servers_are_claimed_at_once_and_answer_across_a_kill_and_a_rollout(here):
    until(here.add_settings(TEEWORLDS), ready=20)
    with ThreadPoolExecutor(20) as threads:
        sessions = list(threads.map(lambda n: here.run(f"claim arena --request-id {n}"), range(20)))
    places = [(it["address"], it["ports"]["game"]) for it in sessions]
    assert len({it["task_id"] for it in sessions}) == len(set(places)) == 20

    def all_answer():
        assert [teeworlds_name(*it) for it in places] == [f"first-{port}" for _, port in places]

    all_answer()
    here.kill()
    all_answer()
    until(here.start(here.address), ready=20, claimed=20)
    assert here.run("claim arena --request-id 7") == sessions[7] | {"repeat": True}

    reload(here, "first-", "second-")
    until(here, outdated=20)
    while (now := status(here))["outdated_count"]:
        assert now["ready_count"] >= 20
        all_answer()
    all_answer()
    new = here.run("claim arena")
    assert teeworlds_name(new["address"], new["ports"]["game"]).startswith("second-")
    assert here.run(f"cancel {sessions[0]['task_id']}") and here.wait(sessions[0]["task_id"]) == 143
    with pytest.raises(ConnectionRefusedError):
        teeworlds_name(*places[0])


def test_a_payload_arrives_exactly_and_the_session_ends_with_its_process(here, monkeypatch):
    monkeypatch.setenv("DAEMONS_OWN", "s3cret")
    (here.folder / "map").write_text("dm1")
    more = "ready_when = 'file'\ncopy = ['map']\nenv.A = 'a'\nsecrets.B.env = 'DAEMONS_OWN'"
    here.add_settings(scripted(f"echo $A $B $(cat map) >&2; {ECHO}", more))
    payload = bytes(range(256)) * 256
    with fleetfit.Client() as client:
        session = client.claim("arena", payload=payload, wait=30)
        assert here.wait(session.task_id) == 3
        log = client.task(session.task_id).log()
        assert (log.stdout, log.stderr) == (payload, b"a s3cret dm1\n")
        with pytest.raises(fleetfit.Invalid, match="64 KiB"):
            client.claim("arena", payload=payload + b"!")
    assert here.ends(session.task_id) == ["EXITED"]
    assert "s3cret" not in here.typed(f"tasks {session.task_id}")[1]


def test_a_session_with_a_lease_lives_for_as_long_as_it_is_renewed(here):
    here.add_settings(scripted(ECHO, "ready_when = 'file'"))
    with fleetfit.Client() as client:
        session = client.claim("arena", payload="stay", lease=2, wait=True, request_id="m")
        for _ in range(8):
            with pytest.raises(fleetfit.TimedOut):
                client.task(session.task_id).wait(0.4)
            session.renew()
        assert here.wait(session.task_id) == 143
        with pytest.raises(fleetfit.Lost, match="lease expired"):
            session.renew()
        with pytest.raises(fleetfit.Conflict) as refusal:
            client.claim("arena", payload="stay", lease=2, wait=True, request_id="m")
        assert refusal.value.reason == "SESSION_ENDED"


def test_a_claim_whose_caller_cannot_learn_of_it_leaves_no_session(here):
    until(here.add_settings(scripted(ECHO, "ready_when = 'file'")), ready=1)
    line = [BINARY, "claim", "arena", "--payload=stay", "--wait"]
    for _ in range(3):
        here.process.send_signal(signal.SIGSTOP)
        with subprocess.Popen(line) as caller:
            time.sleep(0.5)
            caller.send_signal(signal.SIGINT)
            time.sleep(0.5)
            here.process.send_signal(signal.SIGCONT)
        until(here, ready=1, claimed=0)
    with open("/dev/full", "w") as full:
        assert subprocess.run(line, stdout=full, check=False).returncode == 1
    until(here, ready=1, claimed=0)


def test_lift_spares_a_session_that_is_newer_than_the_backup(here):
    until(here.add_settings(scripted(ECHO, "ready_when = 'file'")), ready=1)
    backup = Path("backup").resolve()
    assert here.typed(f"backup {backup}")[0] == 0
    session = [here.run("claim arena --payload stay --wait") for _ in range(2)][1]
    eventually(lambda: here.typed(f"logs {session['task_id']}")[1])
    here.kill()
    restore = [BINARY, "restore", backup, "--force", "--config=fleetfit.toml"]
    subprocess.run(restore, cwd=here.folder, check=True)
    said = here.start(here.address).typed("lift default")[1]
    assert f"{session['vm_id']} stays held, since it runs 1 game session(s)" in said


def test_a_server_that_never_binds_its_port_is_not_given_out_and_status_says_why(here):
    with socket.create_server(("127.0.0.1", 0)) as other_program:
        port = other_program.getsockname()[1]
        more = "ports = ['game/tcp']\nready_timeout = '1s'"
        here.add_settings(f"ports = '{port}-{port}'\n" + scripted("echo stuck; sleep 600", more))
        task = eventually(lambda: status(here).get("failed_task_id"))
    assert "not bound all of its ports (game/tcp)" in here.typed("status")[1]
    code, _, errors = here.typed("claim arena")
    assert code == 5 and task.startswith("arena-") and "ready_timeout" in errors, errors
    assert here.typed(f"logs --follow {task}")[1] == "stuck\n"
    for line, expected, words in [
        ("claim lobby", 3, "the settings have arena"),
        ("claim arena --pool moon", 2, "its pools are default"),
        ("claim arena --wait --timeout 100ms", 5, "no server"),
    ]:
        code, _, errors = here.typed(line)
        assert code == expected and words in errors, errors


def test_jobs_on_local_vms_never_share_a_port_and_commands_are_told_theirs(here):
    here.add_settings("ports = '7100-7102'")
    assert here.run("place a cpu=4 --port game/udp --port admin/tcp --wait")["job"]["ports"] == {
        "game": 7100,
        "admin": 7101,
    }
    here.start(here.address)
    assert here.shell("--port web-ui/tcp", "echo $FLEETFIT_PORT_WEB_UI")[1] == b"7102\n"
    task = here.submit("cpu=1 --port game/udp", "echo $FLEETFIT_PORT_GAME")
    assert here.wait(task) == 0 and here.typed(f"logs {task}")[1] == "7102\n"
    code, _, errors = here.typed("place b cpu=1 --port a/udp --port b/udp")
    assert code == 5 and "7100-7102" in errors, errors
