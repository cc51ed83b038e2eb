from datetime import UTC, datetime, timedelta, timezone

import pytest

from twoq_env.errors import InputError
from twoq_env.logs.options import parse_period

START = datetime(2024, 3, 12, 11, 59, 30)
OFFSETS = [0, 30, 60, 61, 3630, 43_230, 90_000]  # across noon, midnight and the 13th
NAMES = ["Café", "Pier", "Pier", "Café", "Pier", "Pier", "Café"]
EXPECTED = {"Café": [0, 61, 90_000], "Pier": [30, 60, 3630, 43_230]}


def table(spell=str, separator=",", head=("time", "queue"), names=NAMES):
    rows = [(spell(START + timedelta(seconds=s)), n) for s, n in zip(OFFSETS, names, strict=True)]
    return "".join(separator.join(row) + "\n" for row in [head, *rows] if row)


def epoch(time):
    return int(time.replace(tzinfo=UTC).timestamp())


def seconds(log):
    return {name: (times / 1e9).tolist() for name, times in zip(log.names, log.times, strict=True)}


CLEAN = table()
HEAD, *ROWS = CLEAN.splitlines(keepends=True)
FORMS = {
    "clean": CLEAN,
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "semicolons": table(separator=";"),
    "tabs": table(separator="\t"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "spaces and case": table(separator=" ,  ", head=(" TIME", "Queue ")),
    "case in names": table(names=["Café", "Pier", "PIER ", "Café", "Pier", "pier", "CAFE\u0301"]),
    "title": "Shuttle arrivals\n\n" + CLEAN,
    "padded title": "Shuttle arrivals,\n,\n" + CLEAN,
    "title with a date": "Exported,2024-05-01\n" + CLEAN,
    "title with a comma": "Arrivals, by stop\n" + CLEAN,
    "excel's separator line": "sep=;\n" + table(separator=";"),
    "empty rows": CLEAN.replace("\n", "\n\n,\n"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "unsorted": HEAD + "".join(reversed(ROWS)),
    "repeated header": HEAD + "".join(ROWS[:3]) + HEAD + "".join(ROWS[3:]),
    "no header": "".join(ROWS),
    "quoted": table(lambda t: f'"{t}"', names=[f'"{name}"' for name in NAMES]),
    "other columns": table(
        lambda t: f"id{epoch(t)},{t},{t.second}", head=("request", "seen", "size", "stop")
    ),
    "a column called queue": table(lambda t: f"ok,{t}", head=("status", "time", "queue")),
    "date and clock apart": table(lambda t: f"{t:%Y-%m-%d,%H:%M:%S}", head=("day", "at", "stop")),
    "midnight beside the clock": table(
        lambda t: f"{t:%Y-%m-%d} 00:00:00,{t:%H:%M:%S}", head=("day", "at", "stop")
    ),
    "AM and PM apart": table(lambda t: f"{t:%Y-%m-%d,%I:%M:%S,%p}", head=("d", "t", "m", "stop")),
    "two titles with dates": "Report,2024-05-01\nFrom,2024-05-01\n" + CLEAN,
    "spaces": table(datetime.isoformat, "   "),
    "spaces, also between date and clock": table(separator=" "),
    "spaces, with a heading for each": table(separator=" ", head=("date", "time", "stop")),
    "spaces after an offset": table(lambda t: f"{t.isoformat()}+01:00", " "),
    "spaces after an offset, and no header": table(lambda t: f"{t}+01:00", " ", ()),
    "spaces and quotes": table(lambda t: f'"{t:%d %b %Y %H:%M:%S}"', " "),
    "spaces and AM or PM": table(lambda t: f"  {t:%m/%d/%Y %I:%M:%S %p}", " "),
    "spaces and no header": "% a list, of arrivals\n" + table(lambda t: str(epoch(t)), " ", ()),
    "spaces and a commented header": "# two stops\n# " + table(lambda t: str(epoch(t)), " "),
    "spaces and comments": table(datetime.isoformat, " ").replace("\n", "\r\n# a b, c\r\n"),
    "comments": "# one, 2, 3\n" * 600 + CLEAN.replace("\n", "\n#2024-03-12 13:00:00,Pier\n"),
    "a heading like a comment": table(lambda t: f"{t.second},{t}", head=("#", "time", "stop")),
    "cells like comments": table(lambda t: f"#{epoch(t)},{t}", head=("ticket", "time", "stop")),
    "short rows": table(head=("time", "queue", "note")).replace("Café\n", "Café,late\n", 1),
    "blank times": HEAD + ",Pier\n" + "".join(ROWS) + "NA,Café\n",
    "a date in three columns": table(
        lambda t: f"{t.day},{t.month},{t:%Y,%H:%M:%S}", head=("Day", "Month", "Year", "at", "stop")
    ),
    "a clock in three columns": table(
        lambda t: f"{t.date()},{t.hour},{t.minute},{t.second}",
        head=("date", "hour", "minute", "second", "stop"),
    ),
    "decimal comma": table(lambda t: f"{t},250", separator=";"),
    "mixed offsets": table(
        lambda t: (
            t.replace(tzinfo=UTC).astimezone(timezone(timedelta(hours=t.hour - 9))).isoformat()
        )
    ),
    "epoch seconds": table(lambda t: str(epoch(t))),
    "epoch fractions": table(lambda t: f"{epoch(t)}.1"),
    "epoch with a decimal comma": table(lambda t: f"{epoch(t)},1", separator=";"),
    "epoch with thousands": table(lambda t: f'"{epoch(t):,}"'),
    "epoch milliseconds": table(lambda t: f"{epoch(t)}000"),
    "epoch nanoseconds": table(lambda t: f"{epoch(t)}000000001"),
    **{
        pattern: table(lambda t, pattern=pattern: f'"{t:{pattern}}"')
        for pattern in (
            "%Y-%m-%dT%H:%M:%SZ",
            "%Y-%m-%d %H:%M:%S.%f UTC",
            "%Y-%m-%d %H:%M:%S CET",
            "%Y/%m/%d %H:%M:%S",
            "%d.%m.%Y %H:%M:%S",
            "%m/%d/%Y %I:%M:%S %p",
            "%m/%d/%y %H:%M:%S",
            "%d-%b-%Y %H:%M:%S",
            "%B %d, %Y %I:%M:%S%p",
            "%a, %d %b %Y %H:%M:%S +0100",
            "%a %b %d %H:%M:%S %Y",
            "[%d/%b/%Y:%H:%M:%S -0700]",
            "%Y%m%dT%H%M%SZ",
            "%Y%m%d%H%M%S",
        )
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_reads_as_the_clean_file(read, form):
    assert seconds(read(FORMS[form])) == EXPECTED


def test_boundaries_belong_to_the_later_period_in_integer_time(read):
    log = read("t,q\n1700000000.1,a\n1700000000.2,b\n1700000000.4,b\n", period="100ms")
    assert log.counts.tolist() == [[1, 0], [0, 1], [0, 0], [0, 1]]
    assert log.rates.tolist() == [0.25, 0.5]
    assert log.variance_to_mean.tolist() == [0.75, 0.5]


@pytest.mark.parametrize(
    ("content", "option", "value", "second"),
    [
        ("t,q\n01/02/2024 00:00,a\n02/02/2024 00:00,b\n", "date_order", "dmy", 86_400),
        ("t,q\n01/02/2024 00:00,a\n02/02/2024 00:00,b\n", "date_order", "mdy", 31 * 86_400),
        ("t,q\n0,a\n2.5,b\n", "time_unit", "min", 150),
        ("t,q\n2024-07-01 00:00Z,a\n2024-07-01 03:00,b\n", "timezone", "Europe/Paris", 3600),
        ("t,u,q\n1700000000,1700000000,a\n1700000001,1700000009,b\n", "time_column", " U", 9),
        ("t,x,y\n1700000000,c,a\n1700000001,d,b\n", "queue_column", "Y", 1),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(read, content, option, value, second):
    with pytest.raises(InputError, match=f"`{option}"):
        read(content)
    assert seconds(read(content, **{option: value})) == {"a": [0], "b": [second]}


def test_files_are_never_aligned_by_a_guess(read):
    east, west = "t\n2024-01-05 12:00 EST\n", "t\n2024-01-05 09:00 PST\n"
    for zone in (None, "America/New_York"):
        with pytest.raises(InputError, match="write the offsets"):
            read(east, west, timezone=zone)
    assert read(east, "t\n2024-01-05 17:00Z\n", timezone="America/New_York").periods == 1
    with pytest.raises(InputError, match="date_order='ymd'"):
        read("t\n24-05-01 10:00\n", "t\n24-05-02 10:00\n")


def test_numbered_stops_are_a_candidate(read):
    with pytest.raises(InputError, match="`queue_column` from 'stop', 'payment'"):
        read("t,stop,payment\n" + "1700000000,1,cash\n1700000001,2,card\n" * 2)


def test_missing_times_of_day_are_noted(read):
    assert "line 3" in read("t,q\n2024-01-05 10:00,a\n2024-01-06,b\n").notes[0]
    assert "DATE+TIME" in read("d,x,q\n2024-01-05,0815,a\n2024-01-06,0900,b\n").notes[-1]


def test_thousands_or_decimals_is_asked(read):
    content = "t;q\n0;a\n1,250;b\n"
    with pytest.raises(InputError, match=r"line 3.*`decimal`"):
        read(content, time_unit="s")
    assert seconds(read(content, time_unit="s", decimal=","))["b"] == [1.25]
    assert seconds(read(content, time_unit="s", decimal="."))["b"] == [1250]


@pytest.mark.parametrize(
    "row",
    [
        "soon,Pier",
        "now,Pier",
        "2024-03-12 12:00:00,Pier,North",
        "2024-02-30 12:00:00,Pier",
        "2024-03-12 25:00:00,Pier",
        "2024-03-12 12:0,Pier",
        '2024-03-12 12:00:00,"Pier',
    ],
)
@pytest.mark.parametrize("place", [0, 1, 4])
def test_a_bad_row_is_named_by_its_line(read, row, place):
    content = "Title\n" + HEAD + "".join(ROWS[:place]) + f"\n{row}\n" + "".join(ROWS[place:])
    with pytest.raises(InputError, match=rf"line {place + 4}\b"):
        read(content)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no rows"),
        (HEAD, "no rows"),
        (b"PK\x03\x04", "save it as CSV"),
        (CLEAN.encode() + b"2024-03-12 12:00:00,Caf\xe9\n", "line 9.*`encoding`"),
        ("t,q\n1700000000,a\n1700000000000,b\n", "line 3.*out of range"),
        ("t,q\n1.70016E+12,a\n1.70017E+12,b\n", "line 2.*lost digits"),
        ("t,q\n13/01/2024,a\n01/13/2024,b\n", "line 3.*order"),
        ("t,q\n1700000000,a\n1700000001,a\n", "only one value in 'q'"),
    ],
)
def test_a_bad_file_names_the_cause(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


def test_what_was_assumed_is_noted(read):
    notes = " ".join(read(("Arrivals\n" + FORMS["case in names"]).encode("cp1252", "ignore")).notes)
    assert all(part in notes for part in ("Windows-1252", "line 1 as a title", "only in case"))
    cyrillic = table(names=["Порт", *NAMES[1:]]).replace("é", "e").encode("cp1251")
    assert "Порт" in read(cyrillic, encoding="cp1251").names


def test_files_are_queues_in_the_order_given(read):
    log = read("time\n1700000005,5\n1700000009,5\n", "size;time\n7;1700000000\n")
    assert list(seconds(log).items()) == [("b", [5.5, 9.5]), ("a", [0])]
    with pytest.raises(InputError, match="`timezone`"):
        read("time\n1700000005\n", "time\n2023-11-14 22:13:20\n")


def test_queues_are_chosen_before_time_starts(read):
    content = "t,q\n" + "".join(f"{1700000000 + i},{q}\n" for i, q in enumerate("xzzyzy"))
    assert read(content).names == ("x", "y", "z")
    assert list(seconds(read(content, top=2)).items()) == [("y", [2, 4]), ("z", [0, 1, 3])]
    assert read(content, queues=["Z", "x"]).names == ("z", "x")
    with pytest.raises(InputError, match="no queue 'w'; it has 'z', 'y', 'x'"):
        read(content, queues=["w", "x"])


def test_too_many_periods_are_refused(read):
    with pytest.raises(InputError, match="90,000,001 periods, and the limit is 5,000,000"):
        read(CLEAN, period="1ms")


def test_periods_need_a_unit():
    assert {parse_period(text) for text in ("1.5min", "90 s", "90 Seconds", "90000ms")} == {9e10}
    for text in ("10", "0s", "-1s", "1 fortnight", "0.1ns"):
        with pytest.raises(InputError, match="`period`"):
            parse_period(text)
