"""The reading of `index`, case by case and as a property."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spectrad.service.streams.sequence import Sequencer


class Ledger:
    def __init__(self):
        self.frames, self.lost, self.repeated, self.restarts = [], 0, 0, 0
        self.sequence = Sequencer(self, longest_gap=1e9)

    def accept(self, block):
        self.frames += block[:, 0].tolist()

    def lose(self, frames):
        self.lost += frames

    def repeat(self, frames):
        self.repeated += frames

    def begin_again(self):
        self.restarts += 1

    def send(self, starts, size=10, run=0, connection=1, silence=0.0):
        """A frame's value is its index, plus a half for each `run` of the sender."""
        for start in starts:
            self.sequence.take(start, np.arange(start, start + size)[:, None] + run / 2, connection, silence)
        return self

    def totals(self):
        return len(self.frames), self.lost, self.repeated, self.restarts


def test_a_straggler_is_dropped():
    assert Ledger().send([0, 10, 40, 20, 50]).totals() == (40, 20, 10, 0)


def test_a_short_resend_with_other_content_is_dropped():
    assert Ledger().send(range(0, 100, 10)).send([70, 80, 90, 100], run=1).totals() == (110, 0, 30, 0)


def test_a_resend_of_the_first_messages_is_no_restart():
    assert Ledger().send([0, 10, 20, 0, 10, 20, 30]).totals() == (40, 0, 30, 0)


@pytest.mark.parametrize("sign", [{"run": 1}, {"connection": 2}, {"silence": 10.0}], ids=str)
@pytest.mark.parametrize("messages", [1, 3])
def test_a_restart_after_very_few_messages(sign, messages):
    starts = range(0, 10 * messages, 10)
    assert Ledger().send(starts).send(starts, **sign).totals() == (20 * messages, 0, 0, 1)


def test_a_long_recording_played_again_over_one_connection():
    assert Ledger().send(range(0, 500, 10)).send(range(0, 100, 10)).totals() == (600, 0, 0, 1)


def test_a_late_resend_of_the_first_messages_is_no_restart_and_no_loss():
    assert Ledger().send(range(0, 500, 10)).send([0, 10, 500]).totals() == (510, 0, 20, 0)


def test_a_restart_whose_first_messages_were_missed_loses_no_more():
    ledger = Ledger().send(range(0, 5000, 10)).send(range(30, 130, 10), run=1)
    assert ledger.frames[5000:] == list(np.arange(30, 130) + 0.5)
    assert ledger.restarts == 1


def test_a_wild_index_is_not_counted_as_a_loss():
    assert Ledger().send([0, 2**50, *range(20, 100, 10)]).totals() == (100, 0, 0, 2)


def test_blocks_without_an_index_move_the_count_on():
    ledger = Ledger().send([0])
    ledger.sequence.take(None, np.zeros((10, 1)), 1, 0.0)
    assert ledger.send([20]).totals() == (30, 0, 0, 0)


@given(st.lists(st.tuples(st.integers(-9, 30), st.integers(0, 3)), min_size=1, max_size=60))
def test_whatever_the_gaps_overlaps_and_repeats_each_frame_counts_once(steps):
    ledger, end, sent, starts = Ledger().send([100]), 110, set(range(100, 110)), [100]
    for shift, resent in steps:
        starts.append(end + shift)
        end += shift + 10
        sent |= set(range(starts[-1], end))
        ledger.send([starts[-1], *starts[len(starts) - resent :]])
    assert ledger.frames == sorted(sent)
    assert (ledger.lost, ledger.restarts) == (end - 100 - len(sent), 0)
