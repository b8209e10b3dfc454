"""The dashboard in Chromium, against the binary that FLEETFIT_BIN names."""

import glob
import json
import os
import re
import shutil
import subprocess
import time

import pytest
from playwright.sync_api import expect, sync_playwright

TOKEN = "a-token-for-the-browser-tests-0123456789"
CONFIG = """
[pools.default]
provider = { kind = "mock" }
vm_types = [{ name = "big", capacity = { cpu = "16", memory = "64Gi" }, price_per_hour = 2.5 }]

[pools.spare]
provider = { kind = "mock", faults = { invalid = 1 } }
vm_types = [{ name = "small", capacity = { cpu = "4" } }]
"""
CHROMIUM_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]

expect.set_options(timeout=15_000)


class Daemon:
    """A daemon on loopback, which keeps its ports and its data when it is started again."""

    def __init__(self, binary, directory):
        self.binary, self.directory = binary, directory
        self.grpc = self.http = "127.0.0.1:0"
        self.env = {k: v for k, v in os.environ.items() if not k.startswith("FLEETFIT_")}
        self.process = None

    def start(self, config=CONFIG):
        (self.directory / "fleetfit.toml").write_text(config)
        log = self.directory / "log"
        flags = ["--config", "fleetfit.toml", "--listen", self.grpc, "--http-listen", self.http]
        with log.open("w") as out:
            self.process = subprocess.Popen(
                [self.binary, "serve", *flags],
                cwd=self.directory,
                env=self.env,
                stdout=out,
                stderr=out,
            )
        deadline = time.monotonic() + 30
        while not (grpc := re.search(r"serving gRPC address=(\S+)\s", log.read_text())):
            assert self.process.poll() is None and time.monotonic() < deadline, log.read_text()
            time.sleep(0.05)
        self.grpc, self.http = grpc[1], re.search(r"url=http://(\S+)", log.read_text())[1]

    def stop(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def run(self, *arguments):
        command = [self.binary, arguments[0], "--endpoint", self.grpc, *arguments[1:]]
        return subprocess.check_output(command, env=self.env, text=True, timeout=30)


@pytest.fixture(scope="session")
def binary():
    path = os.environ.get("FLEETFIT_BIN")
    assert path, "set FLEETFIT_BIN to the fleetfit binary"
    return os.path.abspath(path)


@pytest.fixture(scope="session")
def browser(binary):
    chromium = shutil.which("chromium")
    assert chromium, "chromium is not on PATH"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=CHROMIUM_FLAGS)


@pytest.fixture
def daemon(binary, tmp_path):
    daemon = Daemon(binary, tmp_path)
    try:
        daemon.start()
        yield daemon
    finally:
        daemon.stop()


@pytest.fixture
def errors():
    """What the page complained of. A test takes out those that it provoked."""
    errors = []
    yield errors
    assert errors == []


@pytest.fixture
def page(browser, daemon, errors):
    page = browser.new_page()
    page.on("console", lambda line: line.type == "error" and errors.append(line.text))
    page.on("pageerror", lambda error: errors.append(str(error)))
    page.add_init_script(
        "addEventListener('securitypolicyviolation', e => console.error('CSP', e.blockedURI))"
    )
    page.goto(f"http://{daemon.http}/")
    expect(page.locator("#status")).to_have_text("Live")
    yield page
    page.close()


def search(page, text):
    page.get_by_role("searchbox").fill(text)
    page.keyboard.press("Enter")
    return page.locator("#result")


def excuse(errors, pattern):
    errors[:] = [error for error in errors if not re.search(pattern, error)]


def test_a_placement_appears_live(page, daemon):
    expect(page.locator("#vms")).to_contain_text("No VMs")
    daemon.run("place", "first", "cpu=500m", "memory=16Gi")
    expect(page.locator("#events")).to_contain_text("first placed on vm-1")
    expect(page.locator("#vms .state")).to_have_text("ready")
    expect(page.locator("#figures")).to_contain_text("Rate per hour2.50")
    segments = page.locator("#vms [data-find=first]")
    assert segments.evaluate_all("all => all.map(i => i.style.width)") == ["3.125%", "25%"]
    daemon.run("release", "first")
    expect(segments).to_have_count(0)


def test_markup_stays_text(page, daemon):
    job, label = '"><img/src=x/onerror=alert(1)>&amp;#', "<script>alert(2)</script><u>x</u>"
    daemon.run("place", job, "cpu=1", "--label", f"note={label}")
    expect(page.locator("#events")).to_contain_text(job)
    result = search(page, job)
    expect(result).to_contain_text(f"Job {job}")
    expect(result).to_contain_text(f"note={label}")
    expect(page.locator("body img, body script, body u")).to_have_count(0)


def test_a_tasks_log_grows_as_text(page, daemon, errors):
    daemon.stop()
    daemon.start(
        f"auth.allow_unauthenticated = true\n{CONFIG}[pools.here]\nprovider.kind = 'local'"
    )
    markup, go = "<img src=x onerror=alert(1)><u>x</u>", daemon.directory / "go"
    script = f"echo '{markup}'; timeout 60 sh -c 'until [ -e {go} ]; do sleep 0.1; done'; echo late >&2; exit $FLEETFIT_INDEX"
    daemon.run(
        "submit", "cpu=0.1", "--pool=here", "--name=sweep", "--array=0-1", "--", "sh", "-c", script
    )
    page.get_by_role("link", name="Tasks").click()
    page.get_by_role("link", name="2 running").click()
    page.get_by_role("link", name="sweep.1").click()
    expect(page.locator("#found pre")).to_have_text([markup])
    go.touch()
    expect(page.locator("#found pre")).to_have_text([markup, "late"])
    expect(page.locator("#found")).to_contain_text("it exited with 1")
    expect(page.locator("#newest")).to_contain_text("1 succeeded1 failed")
    expect(page.locator("body img, body u")).to_have_count(0)
    search(page, "missing")
    expect(page.locator("#found")).to_contain_text("There is no task missing")
    excuse(errors, "ERR_CONNECTION|ERR_EMPTY_RESPONSE|503")


def test_game_servers_show_their_claims_and_why_they_fail(page, daemon, errors):
    daemon.stop()
    server = "resources.cpu = 0.1\nready_when = 'file'\ncommand = ['sh', '-c', "
    daemon.start(f"""auth.allow_unauthenticated = true
        pools.default.provider.kind = 'local'
        [servers.arena]
        {server} ': >$FLEETFIT_READY_FILE; exec sleep 60']
        [servers.lobby]
        {server} 'exit 3']""")
    daemon.run("claim", "arena", "--wait")
    cells = page.locator("#servers tr", has_text="arena").locator("td")
    expect(cells).to_have_text(["arena", "1 of 1", "0", "1", "1", "0", re.compile(r"^[01]\b")])
    expect(page.locator("#trouble")).to_contain_text(
        re.compile("lobby servers fail.*exited with 3")
    )
    daemon.run("shutdown", "default", "--force", "--wait")
    excuse(errors, "ERR_CONNECTION|ERR_EMPTY_RESPONSE|503")


def test_search_finds_jobs_and_vms(page, daemon):
    vm = json.loads(daemon.run("place", "needle", "cpu=1", "--json"))["job"]["vm_id"]
    expect(search(page, "needle").locator("h2")).to_have_text(["Job needle", f"VM {vm}"])
    expect(search(page, vm).locator("h2")).to_have_text([f"VM {vm}"])
    expect(search(page, "hay")).to_contain_text("No job or VM has the id “hay”")
    page.locator("#events").get_by_role("button", name="needle").first.click()
    expect(page.locator("#result")).to_contain_text("Job needle")


def test_a_refresh_keeps_focus_selection_and_scroll(page, daemon):
    page.set_viewport_size({"width": 1280, "height": 300})
    daemon.run("place", "first", "cpu=1")
    vm = page.locator("#vms .id")
    vm.focus()
    vm.evaluate("id => { getSelection().selectAllChildren(id); scrollTo(0, 150) }")
    daemon.run("place", "second", "cpu=1")
    expect(page.locator("#vms")).to_contain_text("2 jobs")
    expect(vm).to_be_focused()
    assert page.evaluate("[String(getSelection()), scrollY]") == [vm.text_content(), 150]


def test_a_large_pool_is_paged_and_a_crowded_vm_summed_up(page, daemon):
    for n in range(50):
        daemon.run("place", f"small-{n}", "cpu=250m")
    for n in range(60):
        daemon.run("place", f"whole-{n}", "cpu=16")
    expect(page.locator("#page")).to_have_text("Page 1: 60 of 61 VMs")
    assert page.locator("[title='2 more jobs']").first.evaluate("i => i.style.width") == "3.125%"
    page.get_by_role("button", name="Next").click()
    expect(page.locator("#page")).to_have_text("Page 2: 1 of 61 VMs")
    daemon.run("release", "whole-59")
    expect(page.locator("#vms .vm")).to_have_count(60)


def test_trouble_shows_from_any_pool(page, daemon):
    daemon.run("place", "doomed", "cpu=1", "--pool", "spare")
    expect(page.locator("#trouble")).to_contain_text("Other pools need attention")
    page.get_by_role("combobox").select_option("spare")
    expect(page.locator("#trouble")).to_contain_text("VMs fail to start")
    expect(page.locator("#trouble")).to_contain_text(
        re.compile("small is in doubt.*invalid.*until")
    )


def test_it_survives_a_restart(page, daemon, errors):
    daemon.stop()
    expect(page.get_by_role("alert")).to_contain_text("Stale")
    daemon.start()
    daemon.run("place", "after", "cpu=1")
    expect(page.locator("#events")).to_contain_text("after placed on")
    expect(page.get_by_role("alert")).to_be_hidden()
    excuse(errors, r"net::ERR_(CONNECTION|EMPTY_RESPONSE)|status of 503")


def test_a_standby_says_so(page, errors):
    page.route("**/api/*", lambda route: route.fulfill(status=503, body="this is a standby"))
    expect(page.get_by_role("alert")).to_contain_text("this is a standby")
    excuse(errors, "status of 503")


def test_credentials_can_be_in_the_url(page, daemon):
    page.goto("about:blank")
    daemon.stop()
    daemon.env["FLEETFIT_TOKEN"] = TOKEN
    daemon.start(CONFIG + '[auth.tokens.test]\nrole = "admin"\nenv = "FLEETFIT_TOKEN"\n')
    assert page.request.get(f"http://{daemon.http}/api/overview").status == 401
    page.goto(f"http://anyone:{TOKEN}@{daemon.http}/")
    daemon.run("place", "private", "cpu=1")
    expect(page.locator("#events")).to_contain_text("private placed on")


def test_what_other_rules_would_have_cost_is_shown(page, daemon, errors):
    expect(page.locator("#compared")).to_be_hidden()
    daemon.stop()
    daemon.start(CONFIG.replace("[pools.default]", '[pools.default]\npolicy = "auto"'))
    for n in range(6):
        daemon.run("place", f"large-{n}", "cpu=15")
        daemon.run("place", f"small-{n}", "cpu=1")
    for n in range(6):
        daemon.run("release", f"large-{n}")
    expect(page.locator("#rules .followed")).to_contain_text("hybrid-first-fit")
    expect(page.locator("#events")).to_contain_text("The pool switched rules")
    expect(page.locator("#figures")).to_contain_text("spent against")
    excuse(errors, "ERR_")


TEAMS = """
costs.labels = ["project"]
teams.red = { max_resources = { cpu = 12, memory = "48Gi" }, budget.month = 5000 }
teams.blue.pools = ["default"]
teams.green.max_resources.cpu = 64
auth.tokens.admin = { role = "admin", file = "admin" }
auth.tokens.red = { role = "place", team = "red", file = "red" }
auth.tokens.blue = { role = "place", team = "blue", file = "blue" }
auth.tokens.green = { role = "place", team = "green", file = "green" }
"""


@pytest.fixture
def teams(daemon):
    """Blue spent most last week, and red before that and since. The daemon's clock is set back to get there."""
    for name in ("admin", "red", "blue", "green"):
        (daemon.directory / name).write_text(f"{TOKEN}-{name}")
    daemon.stop()
    shutil.rmtree(daemon.directory / "fleetfit-data")
    config = TEAMS + CONFIG.replace("[pools.default]", "[pools.default]\nmax_vms = 4")
    weekday = time.gmtime().tm_wday
    [library] = glob.glob("/usr/lib/*/faketime/libfaketimeMT.so.1")
    big = "cpu=10 memory=8Gi --wait"
    for days_ago, lines in [
        (
            29,
            [f"red place red-1 {big} --label project=<i>atlas", "green place green-1 cpu=3"],
        ),
        (weekday + 8, ["red release red-1", f"blue place blue-1 {big}"]),
        (
            0,
            [
                "blue release blue-1",
                "blue place blue-2 cpu=2",
                f"red place red-2 {big}",
                "red place red-3 cpu=4 --queue",
            ],
        ),
    ]:
        daemon.stop()
        plain, clock = daemon.env, {"FAKETIME": f"-{days_ago}d", "DONT_FAKE_MONOTONIC": "1"}
        daemon.env = plain | ({"LD_PRELOAD": library, **clock} if days_ago else {})
        daemon.start(config)
        daemon.env = plain
        for team, *words in map(str.split, lines):
            daemon.run(*words, "--token-file", str(daemon.directory / team))
    return daemon


def open_as(browser, daemon, name, path, errors, width=1280):
    login = {"username": "any", "password": f"{TOKEN}-{name}"}
    page = browser.new_page(http_credentials=login, viewport={"width": width, "height": 900})
    page.on("pageerror", lambda error: errors.append(str(error)))
    page.goto(f"http://{daemon.http}/{path}")
    expect(page.locator("#status")).to_have_text("Live")
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    page.screenshot(path=daemon.directory / f"{name}-{path}-{width}.png", full_page=True)
    return page


@pytest.mark.parametrize("width", [1280, 380])
def test_a_team_sees_only_its_own_and_an_admin_finds_last_weeks_dearest(
    browser, teams, errors, width
):
    for path in ("", "tasks", "costs"):
        page = open_as(browser, teams, "red", path, errors, width)
        assert not re.search("blue|green|idle\t", page.locator("body").inner_text())
    expect(page.locator("#rows tbody tr")).to_have_text([re.compile("^red"), re.compile("^Total")])

    page = open_as(browser, teams, "admin", "", errors, width)
    expect(page.locator("#pools tbody tr")).to_have_text(
        [re.compile(r"^default4 \(1 queued\)\d of 4"), re.compile("^spare")]
    )
    expect(page.locator("#queue")).to_contain_text(
        re.compile(r'red-3redcpu=4\d+ s.*"red" uses 10 of its max_resources.cpu = 12')
    )
    page = open_as(browser, teams, "admin", "costs", errors, width)
    expect(page.locator("#rows tbody tr").first).to_contain_text("red")
    page.get_by_label("Range").select_option("Last week")
    # Ten of sixteen CPUs at 2.50 an hour, for seven days.
    expect(page.locator("#rows tbody tr").first).to_contain_text("blue262.50")
    expect(page.locator("#chart rect.series-0")).to_have_count(7)
    page.get_by_label("Range").select_option("The last 30 days")
    page.locator("#by").select_option("Label project")
    expect(page.locator("#rows")).to_contain_text("<i>atlas")


def test_a_pool_that_has_stood_idle_shows_no_ratio(page, daemon, errors):
    daemon.stop()
    daemon.start(CONFIG.replace("[pools.default]", '[pools.default]\nbilling.minimum = "1h"'))
    vm = json.loads(daemon.run("place", "brief", "cpu=1", "--wait", "--json"))["job"]["vm_id"]
    daemon.run("close", vm, "--force")
    expect(page.locator("#figures")).to_contain_text("Mostly idle")
    assert "mostly idle" in daemon.run("status")
    excuse(errors, "Failed to load resource")
