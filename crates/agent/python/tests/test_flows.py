"""Streams lose and repeat nothing, wherever a login breaks."""

import os
import random

import pytest
from fleetfit_agent.flows import Inflow, Outflow
from fleetfit_agent.frames import DATA, END, frame, take_frames


@pytest.mark.parametrize("seed", range(20))
def test_a_stream_survives_breaks_in_both_directions(seed):
    dice, outflow, inflow = random.Random(seed), Outflow(2), Inflow()
    whole, wire = dice.randbytes(20_000), bytearray()
    left = whole
    while not inflow.has_ended:
        if outflow.fd >= 0:
            left = left[os.write(outflow.far, left[: dice.randrange(1, 900)]) :] if left else left
            outflow.read()
        wire += outflow.next_frame()
        if dice.random() < 0.3:
            del wire[dice.randrange(len(wire) + 1) :]
            was_cut = True
        else:
            was_cut = False
        for kind, _, offset, data in take_frames(wire):
            inflow.take(offset, data)
            inflow.has_ended = kind == END
            inflow.write()
        if dice.random() < 0.3:
            outflow.ack(inflow.written)
        if was_cut:
            wire.clear()
            outflow.rewind()
    assert (os.read(inflow.far, 1 << 16), os.read(inflow.far, 1)) == (whole, b"")


def test_a_frame_is_taken_only_once_it_is_whole():
    inbox, taken = bytearray(), []
    for byte in frame(DATA, 1, 2, b"abc") + frame(END):
        inbox.append(byte)
        taken += take_frames(inbox)
    assert (taken, inbox) == ([(DATA, 1, 2, b"abc"), (END, 0, 0, b"")], b"")
