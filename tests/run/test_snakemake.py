"""The real Snakemake. Each workflow runs on a local pool and with Snakemake's own executor, to the same files."""

import signal
import subprocess
from pathlib import Path

import pytest
from harness import eventually

MANY = {f"readings/northern_stations/station_{n:05}.daily.tsv": "1\n" for n in range(3000)}
# Each has its Snakefile, the files that are there before, and its exit code.
WORKFLOWS = {
    "update": (
        """
rule add:
    output: update("kept"), update("new"), touch("marked")
    shell: "echo tuesday | tee -a {output}"
""",
        {"kept": "monday\n"},
        0,
    ),
    "failed update": (
        """
rule add:
    output: update("kept"), "partial"
    log: "logs/said", "logs/silent"
    shell: "echo tuesday | tee -a {output} {log[0]}; false"
""",
        {"kept": "monday\n"},
        1,
    ),
    "variables": (
        """
rule all:
    input: "usual", "given"
rule usual:
    output: "usual"
    threads: 2
    params: scratch=lambda wildcards, resources: resources.tmpdir
    shell: "cd '{resources.tmpdir}'; [ {params.scratch} = $TEMP -a $TMP = $TMPDIR -a $TEMPDIR = $TMP ]; cd -;"
        "env | grep -E '^(OMP|GOTO|OPENBLAS|MKL|VECLIB|NUMEXPR)_.*THREADS' | sort -T {resources.tmpdir} >{output}"
rule given:
    output: "given"
    resources: tmpdir="scratch", shell_exec="sh"
    shell: "echo {resources.tmpdir} $TMPDIR ${{BASH_VERSION:-no bash}} >{output}; test -d scratch"
""",
        {},
        0,
    ),
    "touched folder": ('rule mark:\n output: touch(directory("d"))\n shell: "true"', {}, 0),
    "many inputs": (
        f"""
rule gather:
    input: expand("readings/northern_stations/station_{{n:05}}.daily.tsv", n=range({len(MANY)}))
    output: "out"
    shell: "cat {{input}} | wc -l >{{output}}"
""",
        MANY,
        0,
    ),
    "groups": (
        """
rule last:
    input: expand("mid/{n}", n=[1, 2]), "mark"
    output: directory("out")
    group: "g"
    shell: "mkdir {output}; cat {input} >{output}/all; rm mid/1"
rule first:
    input: "in"
    output: temp("mid/{n}")
    group: "g"
    shell: "echo {wildcards.n} | cat {input} - >{output}"
rule mark:
    output: touch("mark")
    group: "g"
""",
        {"in": "0\n", "out/stale": ""},
        0,
    ),
    "pipes and services": (
        """
rule all:
    input: "counted", "served"
rule count:
    input: "stream"
    output: "counted"
    shell: "wc -l <{input} >{output}"
rule make:
    output: pipe("stream")
    shell: "seq 100000 >{output}"
rule use:
    input: "socket"
    output: "served"
    shell: "cat {input} >{output}"
rule serve:
    output: service("socket")
    shell: "echo ready >half; mv half {output}; exec sleep 600"
""",
        {},
        0,
    ),
}


def snakemake(folder, text, files, *flags):
    """Returns its exit code, the files afterwards, and what it said."""
    for name, contents in {"Snakefile": text, **files}.items():
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, name).write_text(contents)
    line = ["snakemake", "--forceall", "--latency-wait=2", "--scheduler=greedy", *flags]
    done = subprocess.run(
        line, cwd=folder, capture_output=True, text=True, timeout=120, check=False
    )
    paths = [it for it in Path(folder).rglob("*") if it.is_file() and ".snakemake" not in it.parts]
    return (
        done.returncode,
        {str(it.relative_to(folder)): it.read_text() for it in paths},
        done.stderr,
    )


@pytest.mark.parametrize("name", WORKFLOWS)
def test_a_workflow_gives_the_same_files_as_with_the_local_executor(here, name):
    text, files, code = WORKFLOWS[name]
    *expected, said = snakemake("own", text, files, "--cores=4")
    assert expected[0] == code, said
    *found, said = snakemake("ours", text, files, "--executor=fleetfit", "--jobs=4")
    assert found == expected, said
    assert here.run("status")["pools"][0]["vms_opened"] > 0 and here.jobs() == []


@pytest.mark.parametrize(
    "first, second, words",
    [
        ("rule", "input: 'a'\n run: open('b', 'w')", "only shell commands"),
        (
            "rule",
            "input: 'a'\n threads: 1\n resources: mem_mb=99000\n shell: 'touch b'",
            "largest VM",
        ),
        ("rule", "input: 'a'\n log: '../log'\n shell: 'touch b'", "outside the working directory"),
        ("checkpoint", "benchmark: 'times'\n shell: 'touch b'", "has a benchmark"),
    ],
)
def test_a_rule_that_cannot_run_is_refused_before_any_other_starts(here, first, second, words):
    wanted = "lambda _: checkpoints.first.get() and 'b'" if first == "checkpoint" else "'b'"
    text = f"rule all:\n input: {wanted}\n{first} first:\n output: 'a'\n shell: 'touch a'\n"
    text += f"rule second:\n output: 'b'\n {second}\n"
    code, files, said = snakemake(".", text, {}, "--executor=fleetfit", "--jobs=1")
    assert code == 1 and "rule second " in said and words in said, said
    assert list(files) == ["Snakefile"] and here.run("status")["pools"][0]["vms_opened"] == 0


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_a_rules_needs_are_passed_on_and_a_workflow_that_is_ended_leaves_nothing(here, ending):
    Path("Snakefile").write_text(
        "rule slow:\n output: 'a'\n threads: 3\n resources: mem='1GB', gpu=1, runtime='2h'\n"
        " shell: 'sleep 600'\n"
    )
    # A shell's background job ignores SIGINT, and Snakemake would inherit that.
    line = ["env", "--default-signal=INT", "snakemake", "--executor=fleetfit", "--jobs=1"]
    with subprocess.Popen(line) as run:
        try:
            job = eventually(lambda: here.run("jobs")["jobs"], 60)[0]
        finally:
            run.send_signal(ending)
        run.wait(60)
    assert job["resources"] == {"cpu": "3", "gpu": "1", "memory": "1000000000"}
    assert (job["labels"]["class"], job["expected_duration"]) == ("slow", "7200s")
    assert here.jobs() == [] if ending == signal.SIGINT else eventually(here.is_empty)
