"""What the manual names exists, and what exists is in the manual."""

import functools
import re
import subprocess
from pathlib import Path

import pytest
from harness import BINARY

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
POOL = "pools.a"
# Each table of the settings, with its kind if it has one, and the pages that must explain its keys.
TABLES = {
    "configuration": ["", "limits", "history", POOL, f"{POOL}.vm_types[]"]
    + [f"{POOL}.{name}" for name in ("billing", "headroom", "consolidation")],
    "security": ["tls", "auth", "auth.tokens.a"],
    "replicas": ["store=etcd"],
    "run": [f"{POOL}.ssh"],
    "tasks": ["tasks"],
    "tes": ["tes", f"{POOL}.registry"],
    "servers": ["servers.a"],
    "teams": ["teams.a", "teams.a.tes", "costs"],
    "mock": [f"{POOL}.provider=mock", f"{POOL}.provider=mock.faults"],
} | {it: [f"{POOL}.provider={it}"] for it in ("ec2", "gce", "hetzner", "qemu", "local", "command")}


# These keys are taken out of a provider's table before the rest is checked, so the binary does not list them.
STRUCTS = {"configuration": "Tuning", "ec2": "Ec2Options", "qemu": "Overlays"}


def keys_for(page, folder):
    keys = {key for table in TABLES[page] for key in keys_of(table, folder)}
    if page in STRUCTS:
        source = "".join(it.read_text() for it in ROOT.glob("crates/provider/src/**/*.rs"))
        fields = re.search(rf"struct {STRUCTS[page]} {{.*?\n}}", source, re.DOTALL)[0]
        fields = re.sub(r"#\[serde\(skip\)]\n.*", "", fields)
        keys |= set(re.findall(r"^    (?:pub\S* )?(\w+): ", fields, re.MULTILINE))
    # The daemon works this one out for itself.
    return keys - {"starts_at_once"}


def keys_of(table, folder):
    """The binary lists a table's keys when it refuses one that it does not know."""
    text = "{ not_a_key = 1 }"
    for step in reversed(table.split(".") if table else []):
        name, _, kind = step.partition("=")
        text = text.replace("{", f'{{ kind = "{kind}",', 1) if kind else text
        text = f"{{ {name[:-2]} = [{text}] }}" if name.endswith("[]") else f"{{ {name} = {text} }}"
    (folder / "fleetfit.toml").write_text(text[2:-2])
    line = [BINARY, "check", "--config=fleetfit.toml"]
    said = subprocess.run(line, cwd=folder, capture_output=True, text=True, check=False).stderr
    assert "not_a_key is an unknown key" in said, said
    return re.findall(r"`(\w+)`", said)


@pytest.mark.parametrize("name", TABLES)
def test_a_page_has_every_key_of_its_settings(name, tmp_path):
    [page] = DOCS.glob(f"*/{name}.md")
    code = re.findall(r"```.*?```|`[^`]+`", page.read_text(), re.DOTALL)
    words = set(re.findall(r"\w+", " ".join(code)))
    assert keys_for(name, tmp_path) - words == set()


def test_every_key_that_a_page_lists_exists(tmp_path):
    known = {key for page in TABLES for key in keys_for(page, tmp_path)}
    pages = "".join(it.read_text() for it in DOCS.rglob("*.md"))
    tables = re.findall(r"^\| [kK]ey\b.*\n((?:\|.*\n)+)", pages, re.MULTILINE)
    cells = [row.split("|")[1] for table in tables for row in table.splitlines()]
    listed = set(re.findall(r"([a-z]\w+)]*`", " ".join(cells)))
    assert len(listed) > 150 and listed - known == set()


@functools.cache
def help_of(command):
    return subprocess.check_output([BINARY, *command.split(), "--help"], text=True)


def test_every_flag_in_an_example_exists():
    pages = "".join(it.read_text() for it in [ROOT / "README.md", *DOCS.rglob("*.md")])
    examples = re.findall(
        r"(?:^|`|\$ )fleetfit (generate [a-z][a-z-]+|[a-z]+)([^`#|&;\n]*)", pages, re.MULTILINE
    )
    flags = [
        (command, flag)
        for command, rest in examples
        for flag in re.findall(r" (--[a-z-]+)", rest.split(" -- ")[0])
    ]
    unknown = [it for it in flags if not re.search(rf"{it[1]}(?![a-z-])", help_of(it[0]))]
    assert len(flags) > 100 and unknown == []


def test_every_test_that_a_guarantee_names_exists():
    page = (DOCS / "concepts/guarantees.md").read_text()
    tables = re.findall(r"\| [tT]ests \|\n((?:\|.*\n)+)", page)
    cells = [row.split("|")[-2] for table in tables for row in table.splitlines()]
    named = set(re.findall(r"`(.+?)`", " ".join(cells)))
    line = ["git", "grep", "-ohE", r"(fn|def) \w+", "--", "*.rs", "*.py"]
    defined = set(subprocess.check_output(line, cwd=ROOT, text=True).split())
    assert len(named) > 100 and named - defined == set()


def test_every_page_is_in_the_site_and_in_the_index():
    pages = {str(it.relative_to(DOCS)) for it in DOCS.rglob("*.md")} - {"README.md", "SUMMARY.md"}
    for index in ("README.md", "SUMMARY.md"):
        assert pages - set(re.findall(r"]\((.+?)\)", (DOCS / index).read_text())) == set()
