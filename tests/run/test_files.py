"""What `--copy` sends and `--fetch` brings back. No result is lost in silence, and no file of the user's harmed."""

import os
import re
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from harness import BINARY


def write(files):
    """A value that starts with `->` makes a link. Files are dated back, as most of a project's are."""
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        if text.startswith("->"):
            os.symlink(text[2:], name)
        else:
            Path(name).write_text(text)
            os.utime(name, (1e9, 1e9))


def tree(folder="."):
    """What `write` would take."""
    paths = (it for it in Path(folder).rglob("*") if it.is_symlink() or it.is_file())
    return {
        str(it.relative_to(folder)): f"->{os.readlink(it)}" if it.is_symlink() else it.read_text()
        for it in paths
    }


def sent(fleet, flags):
    """The names that arrive on the VM, with what can be read there, and the notes."""
    code, output, notes = fleet.shell(
        flags, 'find . ! -type d | while read -r it; do echo "$it=$(cat "$it" 2>/dev/null)"; done'
    )
    assert code == 0, notes
    return dict(line[2:].split("=") for line in output.decode().splitlines()), notes


def test_copies_keep_their_places_however_they_are_named(here, tmp_path):
    for name in ("a", "b"):
        (tmp_path / name).mkdir(0o700)
        (tmp_path / name / "f").write_text(name)
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(tmp_path / "a/socket"))
    flags = f"cpu=1 --copy a --copy {tmp_path}/a/f --copy {tmp_path}/b/f --fetch a --fetch-to back"
    assert here.call(flags, "cat", "a/f", "b/f", cwd=tmp_path) == (0, b"ab", "")
    assert (tmp_path / "back/a").stat().st_mode & 0o777 == 0o700


def test_exclude_takes_names_paths_and_folders_and_spares_what_is_named(here):
    names = "a.log keep.log src/b.log src/c.py src/build/d build/e x/.git/f x/.gitignore cache y/cache/g"
    write(dict.fromkeys(names.split(), ""))
    flags = (
        "--copy . --copy keep.log --exclude *.log --exclude ./build --exclude .git --exclude cache/"
    )
    assert sorted(sent(here, flags)[0]) == [
        "cache",
        "keep.log",
        "src/build/d",
        "src/c.py",
        "x/.gitignore",
    ]


@pytest.mark.parametrize(
    "encoding, end", [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", " \r\n\r\n")]
)
def test_a_list_of_paths_is_read_however_it_was_saved(here, tmp_path, encoding, end):
    write({"é a": "1", "b": "2", "c": "3"})
    (tmp_path / "list").write_bytes(f"é a{end}b{end}".encode(encoding))
    flags = f"--copy-list {tmp_path}/list --fetch-list {tmp_path}/list --fetch-to ../back"
    assert sent(here, flags)[0] == tree("../back") == {"é a": "1", "b": "2"}


def test_no_secret_of_the_fleet_goes_along_with_a_folder(here, monkeypatch):
    own, other = "own-token-0123456789", "other-token-0123456789"
    secrets = {
        "keys/admin": other,
        "copy-of-it": f"{other}\r\n",
        "ssh.secret": "",
        ".env": f"T={own}",
        "env.sh": "#" * 50_000 + f"\nexport T={other}",
    }
    write({**secrets, "own": own, "link": "->keys/admin", "code.py": "x"})
    for encoding in ("latin-1", "utf-16"):
        secrets[encoding] = Path(encoding).write_text(f"# café\nT={own}", encoding)
    tokens = [
        f"[auth.tokens.{it[-3:]}]\nrole = 'admin'\nfile = '../project/{it}'"
        for it in ("own", "keys/admin")
    ]
    here.add_settings("provider.dir = '../project/vms'\n" + "\n".join(tokens))
    monkeypatch.setenv("FLEETFIT_TOKEN", own)
    assert here.run("place makes-a-vm cpu=1 --wait")
    files, notes = sent(here, "--copy .")
    assert files == {"code.py": "x", "link": ""}
    assert all(name in notes for name in [*secrets, "own", "vms"]), notes
    assert sent(here, "--copy own")[0] == {"own": own}


def test_a_copied_link_is_kept_followed_or_named(here):
    write({"data/a": "1", "../outside": "2", "in/own": "3", "in/kept": "->own", "in/loop": "->.."})
    write(
        {"in/file": "->../data/a", "in/folder": f"->{Path.cwd()}/data", "in/far": "->../../outside"}
    )
    files, notes = sent(here, "--copy in --fetch in/kept --fetch in/own --fetch-to ../back")
    assert files == {
        "in/own": "3",
        "in/kept": "3",
        "in/file": "1",
        "in/folder/a": "1",
        "in/far": "",
        "in/loop": "",
    }
    assert sorted(re.findall(r"(\S+) links to", notes)) == ["in/far", "in/loop"]
    assert tree("../back")["in/kept"] == "->own"


def test_a_fetched_link_is_kept_or_followed(here):
    script = """mkdir out steps; echo 1 >steps/a; echo 2 >out/b; ln out/b out/hard; ln -s b out/kept
        ln -s ../steps/a out/file; ln -s "$PWD/steps" out/folder; ln -s steps/a newest"""
    assert here.shell("--fetch out --fetch newest", script) == (0, b"", "")
    one, two = "1\n", "2\n"
    expected = {"b": two, "hard": two, "kept": "->b", "file": one, "folder/a": one}
    assert (tree("out"), tree()["newest"]) == (expected, one)


@pytest.mark.parametrize("target", ["~/own", "/nowhere", "nothing"])
def test_a_link_whose_data_cannot_be_fetched_fails_the_run_and_harms_nothing(here, target):
    write({"out/result": "old"})
    code, _, errors = here.shell(
        "--fetch out", f"mkdir out; touch out/b ~/own; ln -s {target} out/result"
    )
    assert code == 125 and "out/result" in errors and "links to" in errors, errors
    assert tree() == {"out/result": "old", "out/b": ""}


def test_results_go_through_the_users_own_links(here):
    write({"../roomy/old": "", "results": "->../roomy", "out/big": "->../../roomy"})
    script = "mkdir -p results out/big; echo >results/a; echo >out/big/b"
    for flags in ("--fetch results/a --fetch out", "--fetch ."):
        assert here.shell(flags, script) == (0, b"", "")
        assert tree("../roomy") == {"old": "", "a": "\n", "b": "\n"}


def test_a_destination_that_cannot_be_written_is_refused_before_the_command_runs(here):
    write({"stale": "->../unmounted", "file": ""})
    for flags in [
        "--fetch stale/a",
        "--fetch file/a",
        "--fetch a --fetch-to stale",
        "--fetch a --fetch-to /proc/x",
    ]:
        code, output, errors = here.shell(flags, "echo ran")
        assert (code, output) == (125, b"") and "cannot fetch into" in errors, errors
    assert sorted(os.listdir()) == ["file", "stale"]


def test_a_result_that_cannot_take_its_place_is_kept_elsewhere(here):
    write({"out/mine": "old"})
    code, _, errors = here.shell("--fetch out", "echo new >out")
    assert code == 125 and tree("out") == {"mine": "old"}
    assert Path(re.search(r"kept as (\S+)", errors)[1]).read_text() == "new\n"


def test_a_destination_that_fills_keeps_the_old_file_and_the_new(here, tmp_path):
    run = f"{BINARY} run cpu=1 --fetch out -- sh -c 'seq 500000 >out'"
    script = f"mount -t tmpfs -o size=1m none . && cd $PWD && echo old >out && {run}; echo $?; cat out; ls -A"
    line, variables = (
        ["unshare", "-rm", "sh", "-c", script],
        {**os.environ, "TMPDIR": str(tmp_path)},
    )
    done = subprocess.run(line, env=variables, capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["125", "old", "out"], done.stderr
    kept = Path(re.search(r"kept as (\S+)", done.stderr)[1])
    assert kept.read_text().split() == [str(it) for it in range(1, 500_001)]


def test_a_fetch_does_not_undo_what_the_user_changed_meanwhile(here):
    write({"edited": "1", "changed": "1", "data": "1", "link": f"->{Path.cwd()}/data"})
    run = here.spawn("cpu=1 --copy . --fetch .", "sh", "-c", "echo; read -r _; printf 2 >changed")
    run.stdout.readline()
    Path("edited").write_text("3")
    assert (run.communicate(b"\n"), run.returncode) == ((b"", b""), 0)
    assert tree() == {"edited": "3", "changed": "2", "data": "1", "link": f"->{Path.cwd()}/data"}


@pytest.mark.parametrize("signals", [[signal.SIGTERM], [signal.SIGHUP], [signal.SIGINT] * 2])
def test_files_are_fetched_after_a_signal_even_if_a_second_kills_the_command(here, signals):
    ending = "exit" if len(signals) == 1 else "sleep 0.5; echo; sleep 60"
    script = f"trap 'echo saved >state; {ending}' INT TERM HUP; echo; sleep 60 & wait"
    run = here.spawn("cpu=1 --fetch state", "sh", "-c", script)
    for number in signals:
        run.stdout.readline()
        run.send_signal(number)
    assert (run.wait(8), tree(), here.jobs()) == (128 + signals[0], {"state": "saved\n"}, [])


def test_under_nohup_a_hangup_ends_nothing(here):
    line = ["nohup", BINARY, "run", "cpu=1", "--", "sh", "-c", "echo; sleep 0.5"]
    with subprocess.Popen(line, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as run:
        run.stdout.readline()
        run.send_signal(signal.SIGHUP)
    assert run.returncode == 0


def test_a_file_that_grows_or_is_from_before_1970_costs_no_other_its_place(here):
    write({f"in/{n}": "" for n in range(20)})
    os.utime("in/0", (-1e6, -1e6))
    Path("in/log").write_bytes(bytes(20 << 20))
    grow = "import time\nf = open('in/log', 'ab', 0)\nprint(flush=True)\nwhile f.write(bytes(600)): time.sleep(1e-4)"
    with subprocess.Popen([sys.executable, "-c", grow], stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        outcome = here.shell("--copy in/log --copy in", "ls in | wc -l")
        writer.kill()
    assert outcome == (0, b"21\n", "")


def test_a_change_that_keeps_a_files_size_and_time_is_fetched(here):
    write({"current": "1", "next": "2", "script": "3"})
    assert here.shell("--copy . --fetch .", "cp -p next current; chmod +x script") == (0, b"", "")
    assert tree()["current"] == "2" and os.access("script", os.X_OK)


def test_a_folder_replaces_the_link_of_an_earlier_fetch_and_spares_its_target(here):
    first = "mkdir -p out/one; echo 1 >out/one/f; ln -s one out/latest"
    assert here.shell("--fetch out", first) == (0, b"", "")
    code, _, notes = here.shell("--fetch out", "mkdir -p out/latest; echo 2 >out/latest/f")
    assert (code, tree("out")) == (0, {"one/f": "1\n", "latest/f": "2\n"}) and "was a link" in notes


def test_a_private_file_stays_private_when_a_result_replaces_it(here):
    write({"key": "old"})
    os.chmod("key", 0o600)
    assert here.shell("--fetch key", "echo new >key; chmod 755 key") == (0, b"", "")
    assert Path("key").stat().st_mode & 0o777 == 0o700


@pytest.mark.parametrize("script", ["mkfifo out", "ln -s own out", "mkdir out; ln -s old out/new"])
def test_what_only_looks_like_a_result_fails_the_run(here, script):
    write({"own": "", **({"out/old": ""} if "mkdir" in script else {})})
    code, _, errors = here.shell("--fetch out", script)
    assert code == 125 and "out" in errors, errors
