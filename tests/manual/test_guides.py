"""The README and the guides give the output that they show."""

import re
import time
from pathlib import Path

import pytest

from reader import Terminal, steps

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/guides/*.md"))]
# These need a cloud or a workflow engine. The tests in tests/clouds and tests/run follow them.
ELSEWHERE = ["start", "workflows"]
# Notes on progress, ids, times, sizes, and costs that grow with each second.
UNSTEADY = r"note: .*|-[0-9a-f]{8,}\b|\S+Z|\b[\d.]+(ms|s|Mi)\b"
ALSO_UNSTEADY = {"README": r"|game=\d+", "chargeback": r"|\d+\.\d+|\d{4}-\S+ \d\d:\d\d"}
# These only look, so a reader would type them again until the daemon has caught up.
LOOKS = ("fleetfit servers", "fleetfit vms", "fleetfit jobs")


@pytest.mark.parametrize(
    "page", [it for it in PAGES if it.stem not in ELSEWHERE], ids=lambda it: it.stem
)
def test_the_guide_gives_the_output_that_it_shows(page, tmp_path):
    def steady(text):
        return re.sub(UNSTEADY + ALSO_UNSTEADY.get(page.stem, ""), "", text).split()

    all_steps, terminal = list(steps(page.read_text())), Terminal(tmp_path)
    assert len(all_steps) >= 5
    try:
        for verb, subject, text in all_steps:
            if verb != "type":
                terminal.write(verb, subject, text)
                continue
            deadline = time.monotonic() + 60 * subject.startswith(LOOKS)
            while steady(said := terminal.type(subject)) != steady(text):
                assert time.monotonic() < deadline, f"$ {subject}\n{said}"
                time.sleep(0.02)
    finally:
        terminal.close()
