import numpy as np
import pytest

from spectrad.errors import InputError
from spectrad.recordings.text.stream import RowStream, read_row
from tests.recordings.test_text import BODY, CLEAN, ROWS, SAMPLES, SAVED_AS, with_line


def through(stream, text, size):
    data = text.encode()
    blocks = [stream.feed(data[start : start + size]) for start in range(0, len(data), size)]
    return np.concatenate([block for block in [*blocks, stream.finish()] if len(block)])


@pytest.mark.parametrize("size", [7, 10**6])
@pytest.mark.parametrize(
    "way",
    [
        *("clean", "Windows line ends", "old Mac line ends", "no last line end", "tabs", "aligned", "quotes"),
        *("decimal commas", "title", "comments", "units", "trailing separators", "header repeated"),
        "labelled values",
    ],
)
def test_rows_are_read_as_in_a_file_however_the_bytes_are_cut(way, size):
    stream = RowStream()
    assert np.array_equal(through(stream, SAVED_AS[way], size), SAMPLES)
    assert stream.channels == ("x µm", "y")
    assert stream.units == (("µm", "m/s²") if way == "units" else ("", ""))


def test_a_status_line_takes_no_time_and_a_spoilt_row_takes_a_frame():
    stream = RowStream()
    text = with_line(80, "0.312,1.\n", replace=True).replace(ROWS[50], "TARED\n" + ROWS[50])
    expected = SAMPLES.copy()
    expected[78] = np.nan
    assert np.array_equal(through(stream, text, 50), expected, equal_nan=True)
    assert stream.skipped == 2


def test_a_torn_first_row_is_skipped():
    stream = RowStream(["1", "2"])
    assert np.array_equal(through(stream, "25\n" + BODY, 50), SAMPLES)
    assert (stream.channels, stream.skipped) == (None, 1)


def test_a_slow_sensors_rows_come_with_a_flush():
    stream = RowStream()
    assert not len(stream.feed(CLEAN[: CLEAN.index(ROWS[1])].encode()))
    assert np.array_equal(stream.flush(), SAMPLES[:1])
    assert np.array_equal(stream.feed(ROWS[1].encode()), SAMPLES[1:2])


@pytest.mark.parametrize("row", ["A,1.5,2\n", "12:00:01.100 -> 1.5 2\n", "x:1.5 y:2\n"])
def test_a_banner_is_no_row_but_a_few_labelled_rows_are(row):
    stream, blocks = RowStream(), []
    for line in ["Firmware: 2.1\n", row, row, row]:
        blocks += [*stream.feed(line.encode()), *stream.flush()]
    assert np.array_equal(blocks, [[1.5, 2]] * 3)


def test_one_row_on_its_own():
    assert read_row("1.5,2") == read_row("1,5;2;") == read_row(" 1.5\t2\r\n") == [1.5, 2]
    with pytest.raises(InputError, match="not a row"):
        read_row("offline")
