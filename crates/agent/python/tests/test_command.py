"""The states of a command, with a unit that only takes notes."""

import pytest
from fleetfit_agent.command import Command, State
from fleetfit_agent.frames import ENDED, EXIT, TOLD_OF_DRAIN, take_frames
from fleetfit_agent.loop import Loop
from fleetfit_agent.plan import Plan
from fleetfit_agent.unit import describe


class Noted(Command):
    def __init__(self):
        self.told, self.calls = bytearray(), []
        super().__init__(Plan(name="a", script=b"", grace=1, timeout=1), Loop(), self.told.extend)

    def make_unit(self):
        calls = self.calls

        class Unit:
            def __getattr__(self, name):
                return lambda *given: calls.append((name, *given[:1])) or []

        return Unit()

    def play(self, steps):
        for step in steps.split(", "):
            name, *given = step.split(" ", 1)
            getattr(self, name)(*(int(it) if it.isdigit() else it for it in given))
        signals = [call for call in self.calls if call[0].startswith("signal")]
        return (
            self.state,
            signals,
            [(kind, flags, data) for kind, _, flags, data in take_frames(self.told)],
        )


def ran_to(outcome, flags=0):
    return [(ENDED, 0, b""), (EXIT, flags, outcome)]


@pytest.mark.parametrize(
    "steps, state, signals, told",
    [
        ("receive, receive", State.STARTING, [], []),
        ("receive, started, ended exited 0", State.REPORTED, [], ran_to(b"exited 0")),
        # One that is stopped or drained before it starts never does.
        ("stop 15, receive, started", State.REPORTED, [], [(EXIT, 0, b"killed 15")]),
        ("drain 10, receive, started", State.REPORTED, [], [(EXIT, 0, b"drained ")]),
        # A signal that comes while it starts waits until there is a process.
        ("receive, stop 2", State.STARTING, [], []),
        ("receive, stop 2, started", State.RUNNING, [("signal_all", 2)], []),
        ("receive, ended fault no", State.REPORTED, [], [(EXIT, 0, b"fault no")]),
        # Each new login repeats the word of a drain.
        (
            "receive, drain 10, started, drain 10, ended killed 10",
            State.REPORTED,
            [("signal_main", 10)],
            ran_to(b"killed 10", TOLD_OF_DRAIN),
        ),
        (
            "receive, started, time_out, ended exited 0",
            State.REPORTED,
            [("signal_all", 15)],
            ran_to(b"timeout "),
        ),
        # Nothing that comes late changes its end, or signals a process id that may be another's now.
        (
            "receive, started, ended oom x, time_out, kill, drain 1, ended error x",
            State.REPORTED,
            [],
            ran_to(b"oom x"),
        ),
    ],
)
def test_each_order_of_events_has_one_outcome(steps, state, signals, told):
    assert Noted().play(steps) == (state, signals, told)


def test_systemds_words_and_those_of_a_local_unit_mean_the_same():
    ends = [
        "signal killed TERM",
        "done killed 15",
        "core-dump dumped SEGV",
        "signal killed RTMIN+1",
        "oom-kill killed KILL",
        "",
    ]
    assert [describe(*it.split()).split()[:2] for it in ends] == [
        ["killed", "15"],
        ["killed", "15"],
        ["killed", "11"],
        ["killed", "35"],
        ["oom"],
        ["fault", "the"],
    ]
