"""Columns and clocks that are not what they seem."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from twoq_env.errors import InputError

MONDAY = datetime(2025, 3, 17, 8)


def table(heading, row_of, rows=60):
    lines = (f"{MONDAY + timedelta(seconds=47 * i + i % 5)},{row_of(i)}\n" for i in range(rows))
    return f"time,{heading}\n" + "".join(lines)


def sizes(log):
    return dict(zip(log.names, map(len, log.times), strict=True))


@pytest.mark.parametrize(
    ("never", "share", "step", "warns"),
    [
        ("0:00:00", 0.45, 1, True),
        ("23:59:00", 0.2, 60, True),
        ("0:00:00", 0.01, 1, False),
        ("12:00:00", 0.5, 1800, False),
    ],
)
def test_one_clock_with_many_of_the_rows(read, never, share, step, warns):
    rng, lines = np.random.default_rng(0), ["date,queued,line"]
    for row in range(400):
        when = MONDAY + timedelta(days=row // 80, seconds=int(rng.integers(28_800 // step)) * step)
        lines.append(
            f"{when.date()},{never if rng.random() < share else when.time()},{'ab'[row % 2]}"
        )
    notes = " ".join(read("\n".join(lines), time_column="date+queued").notes)
    assert (f"have the time of day {never:0>8}" in notes) == warns


@pytest.mark.parametrize(
    ("heading", "is_offered"),
    [
        ("Pid", False),
        ("token_count", False),
        ("floor", False),
        ("Qty", True),
        ("party size", False),
        ("passenger_count", True),
    ],
)
def test_only_a_heading_suggests_counts(read, heading, is_offered):
    log = read(table(f"{heading},part", lambda i: f"{1 + i % 17},{'ab'[i % 2]}"))
    assert ("`count_column`" in " ".join(log.notes)) == is_offered


def test_a_column_with_one_value_is_not_the_queue(read):
    assert sizes(read(table("site,part", lambda i: f"Leeds,{'ab'[i % 2]}"))) == {"a": 30, "b": 30}
    by_queue = table("site,part", lambda i: f"Leeds,{'ab'[i >= 600]}", rows=700)
    assert sizes(read(by_queue)) == {"a": 600, "b": 100}
    with pytest.raises(InputError, match=r"one value in 'event'.*`queue_column='floor'`"):
        read(table("event,floor", lambda i: f"Hall button,{i % 3}"))


def test_a_few_whole_numbers_are_offered_as_queues(read):
    with pytest.raises(InputError, match=r"`queue_column` from 'a', 'floor', 'b'$"):
        read(table("a,floor,b,size", lambda i: f"{'xy'[i % 2]},{i % 3},{'vw'[i % 2]},{i * 7}"))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("20250317-8:5:3:7", "20250317-8:5:4:250"),
        ("2025-03-17 08:05:03:007", "2025-03-17 08:05:04:250"),
        ("17/03/2025 08:05:03:07", "17/03/2025 08:05:04:250"),
        ("3/17/2025 8:05:03:007 AM", "3/17/2025 8:05:04:250 AM"),
        ("2025-03-17T08:05:03:007Z", "2025-03-17T09:05:04:250+01:00"),
        ("08:05:03:007", "08:05:04:250"),
    ],
)
def test_milliseconds_after_a_colon(read, first, second):
    log = read(f"time,part\n{first},a\n{second},b\n")
    assert log.start_clock_ns % (86_400 * 10**9) == 29_103_007 * 10**6
    assert np.concatenate(log.times).tolist() == [0, 1243 * 10**6]


def test_four_fields_that_are_no_milliseconds(read):
    log = read("time,part\n13OCT24:08:05:30,a\n13OCT24:08:05:45,b\n")
    assert np.concatenate(log.times).tolist() == [0, 15 * 10**9]
    with pytest.raises(InputError, match="hundredths"):
        read("time,part\n2025-03-17 08:05:03:07,a\n2025-03-17 08:05:04:25,b\n")


@pytest.mark.parametrize("separator", ",|")
@pytest.mark.parametrize("first", [0, 3])
def test_a_separator_in_an_unused_last_cell(read, separator, first):
    def row_of(i):
        return f"{'ab'[i % 2]},step {i}" + ", then more, and more" * (i % 7 == first)

    log = read(table("part,message", row_of).replace(",", separator))
    assert sizes(log) == {"a": 30, "b": 30}
    assert "separators in 9 rows as part of the last cell" in log.notes[0]


def test_separators_in_most_last_cells(read):
    content = table("part,message", lambda i: f"{'ab'[i % 2]},step {i}" + ", more" * (i % 5 > 0))
    assert sizes(read(content, queue_column="part")) == {"a": 30, "b": 30}


@pytest.mark.parametrize(
    ("heading", "usual", "odd", "form"),
    [
        ("note,part", "fine,{}", "fine,a,b", {}),
        ("part,note", "{},fine", "Smith, J,fine", {}),
        ("title,part,note", "slow,{},fine", "slow, again,a,fine", {}),
        ("part,n,note", "{},1,fine", "a,1,250,fine", {"count_column": "n"}),
    ],
)
def test_a_separator_that_may_shift_a_used_cell(read, heading, usual, odd, form):
    content = table(heading, lambda i: odd if i == 5 else usual.format("ab"[i % 2]))
    with pytest.raises(InputError, match="line 7 has over"):
        read(content, queue_column="part", **form)


@pytest.mark.parametrize(
    "content",
    [
        "Stop,Trip 1,Trip 2,Trip 3\nQuay,06:00,06:30,07:00\nHill,06:10,-,07:10\nMill,06:20,\n",
        "Stop,101,103,105\nQuay,06:00,06:30,07:00\nHill,06:10,06:40,07:10\n",
        "Stop,Trip 1,Trip 2,Trip 3\nQuay,4,0,7\nHill,1,2,3\n",
        "Trip,A,B,C\nDeparts,06:00,06:30,07:00\nQuay,4,0,7\nHill,1,2,3\n",
        "Trip,1,2,3\nDeparts,06:00,06:30,07:00\nQuay,4,0,7\nHill,1,2,3\n",
    ],
)
def test_trips_across_the_top(read, content):
    with pytest.raises(InputError, match="across the top"):
        read(content)
