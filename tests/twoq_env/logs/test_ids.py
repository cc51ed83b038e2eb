"""Rows that share an id."""

from datetime import datetime, timedelta

import pytest

from twoq_env.errors import InputError

MONDAY = datetime(2025, 3, 17, 8)


def seconds(log):
    return {name: (times / 1e9).tolist() for name, times in zip(log.names, log.times, strict=True)}


def events(*rows):
    lines = (f"{1_700_000_000 + time},{ticket},{team}\n" for time, ticket, team in rows)
    return "time,ticket,team\n" + "".join(lines)


def tickets(heading):
    stages = [["Fresh", "Fresh", "Done"], ["Working", "Done"], ["Fresh", "Working", "Done"]]
    lines = [f"{heading},stage,opened,team"]
    for ticket in range(60):
        opened = MONDAY + timedelta(minutes=9 * ticket + ticket % 7)
        team = ["Desks", "Network"][ticket % 2]
        lines += [f"REQ-{ticket},{stage},{opened},{team}" for stage in stages[ticket % 3]]
    return "\n".join(lines)


@pytest.mark.parametrize("heading", ["ref", "Vorgang"])
def test_a_note_names_the_option_that_gives_one_arrival_a_ticket(read, heading):
    log = read(tickets(heading), queue_column="team")
    assert f"`id_column='{heading}'`" in " ".join(log.notes)
    log = read(tickets(heading), queue_column="team", id_column=heading)
    assert [len(times) for times in log.times] == [30, 30]
    assert "left out 100 rows with the id of an earlier one" in log.notes


def test_ids_that_never_repeat_a_time_get_no_note(read):
    content = events(*((row // 2 * 7, f"T{row % 31}", "ab"[row % 2]) for row in range(90)))
    assert "id_column" not in " ".join(read(content, queue_column="team").notes)


def test_the_earliest_row_counts_whatever_its_queue_or_file(read):
    first = events((9, "x", "a"), (0, "w", "a"), (5, "y", "b"), (5, "y", "a"), (7, "", "a"))
    second = events((3, "x", "b"), (5, "y", "a"), (8, "", "a"), (6, "X", "b"))
    log = read(first, second, queue_column="team", id_column="ticket")
    assert seconds(log) == {"a": [0, 7, 8], "b": [3, 5, 6]}
    assert "several queues counts only in its earliest; kept all 2 rows" in " ".join(log.notes)


def test_a_ticket_from_before_the_window_is_no_arrival_in_it(read):
    content = events((0, 1, "a"), (20, 2, "b"), (25, 1, "a"), (30, 3, "a"))
    log = read(content, id_column="ticket", since="2023-11-14 22:13:30")
    assert seconds(log) == {"b": [0], "a": [10]}


def test_each_id_in_a_queue_is_a_counter(read):
    lines = ["hall,gate,time,ins"]
    for hall, rise in (("North", 10), ("South", 30)):
        for gate in (1, 2, 3):
            totals = [50_000 * gate + rise * step for step in range(30)] + [rise]  # a restart
            lines += [
                f"{hall},{gate},{MONDAY + timedelta(hours=i)},{x}" for i, x in enumerate(totals)
            ]
    content, form = "\n".join(lines), {"queue_column": "hall", "count_column": "ins"}
    log = read(content, period="1h", running_totals=True, id_column="gate", **form)
    assert log.counts.tolist() == [[30, 90]] * 30
    with pytest.raises(InputError, match="`id_column`"):
        read(content, running_totals=True, **form)
    with pytest.raises(InputError, match="`running_totals=True` if each id is a counter"):
        read(content, id_column="gate", **form)


def test_replicas_with_a_column_for_each_queue(read):
    content = (
        "time,pod,a,b\n1700000000,x,5,1\n1700000000,y,90,7\n1700000060,y,92,8\n1700000060,x,6,5\n"
    )
    log = read(content, queues=["a", "b"], running_totals=True, id_column="pod")
    assert log.counts.tolist() == [[3, 5]]


def test_an_unknown_column_is_named(read):
    with pytest.raises(InputError, match="`id_column` 'case' matches 0 columns"):
        read(events((0, 1, "a"), (1, 2, "b")), id_column="case")
