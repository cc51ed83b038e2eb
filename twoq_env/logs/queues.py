"""Gathers the rows by queue, leaves out totals, and chooses the queues."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from twoq_env.errors import InputError
from twoq_env.logs import counts, ids
from twoq_env.logs.arrivals import SHOWN_QUEUES, Rows, find_queue
from twoq_env.logs.options import MAX_ARRIVALS, LogFormat, name_key, quoted
from twoq_env.logs.table import Mask, amount
from twoq_env.model import MAX_QUEUES
from twoq_env.types import Ints

_MOST_WRONG_SUMS = 0.1  # the share of times at which a total may miss the sum, as real ones do
_MOST_QUEUES_FOR_SUBTOTALS = 200  # among more, rare arrivals add up by chance
_CHECKSUM_PRIMES = (1_000_003, 999_983)  # any large primes scatter regular times
_CHECKSUM_RANGE = 2**64  # where NumPy's sums wrap round


class Series(NamedTuple):
    """The rows that one table has for one spelling of a queue's name.

    Attributes:
        name: That spelling.
        source: The table's source.
        times: Nanoseconds since 1970, in the table's order, shape (rows,).
        counts: Each row's count, shape (rows,). None if each row is one arrival.
        in_window: Which rows lie between `since` and `until`, if others are still among them.
        ids: Each row's cell in `id_column`, if that is given.
        lines: Each row's line in the source, if `ids` are given.
    """

    name: str
    source: str
    times: Ints
    counts: Ints | None = None
    in_window: Mask | None = None
    ids: pa.Array | None = None
    lines: Ints | None = None

    def only(self, rows: Ints) -> "Series":
        """Return the series with just these rows."""
        name, source, *columns = self
        parts: list[Any] = [None if column is None else column.take(rows) for column in columns]
        return Series(name, source, *parts)

    @property
    def rows(self) -> Rows:
        """The times, with a count for each."""
        if self.counts is None:
            return Rows.of_single_arrivals(self.times)
        return Rows(self.times, self.counts)

    @property
    def arrivals(self) -> int:
        """The number of arrivals in all rows."""
        return len(self.times) if self.counts is None else self.rows.arrivals


def _by_queue(series: Iterable[Series]) -> list[list[Series]]:
    groups: dict[str, list[Series]] = {}
    for each in series:
        groups.setdefault(name_key(each.name), []).append(each)
    return list(groups.values())


def _joined(group: Sequence[Series]) -> Rows:
    times = np.concatenate([each.times for each in group])
    if all(each.counts is None for each in group):
        return Rows.of_single_arrivals(times)
    return Rows(times, np.concatenate([each.rows.counts for each in group]))


def _arrivals(group: Iterable[Series]) -> int:
    return sum(each.arrivals for each in group)


# From the counts as they are written to arrivals


def as_arrivals(
    series: list[Series], form: LogFormat, queues: Sequence[str], notes: list[str]
) -> list[Series]:
    """Return the series with counts that are arrivals: no running totals, repeats or blanks."""
    if form.running_totals:
        return [each for group in _by_queue(series) for each in _rises_in_window(group, notes)]
    if form.id_column is not None:
        return _earliest_of_each_id(series, notes)
    if form.running_totals is None:
        wanted = set(map(name_key, queues))
        counted = [each for each in series if each.counts is not None]
        chosen = [each for each in counted if not wanted or name_key(each.name) in wanted]
        if counts.look_like_running_totals([_joined(group) for group in _by_queue(chosen)]):
            raise InputError(
                f"the counts in {chosen[0].source} seldom or never fall, like running totals; give "
                "`running_totals=True` to use their rises, or `running_totals=False` to take them "
                "as they are"
            )
    return [_blanks_as_zero(each) for each in series]


def _blanks_as_zero(series: Series) -> Series:
    if series.counts is None:
        return series
    return series._replace(counts=series.counts.clip(min=0))  # `counts.BLANK` is negative


def _rises_in_window(group: list[Series], notes: list[str]) -> Iterable[Series]:
    """Take a queue's rises across all its files, and only then cut them to the window."""
    times, totals = _joined(group)
    counters = np.zeros(len(times), np.int64)
    if group[0].ids is not None:
        counters = ids.numbered([each.ids for each in group])
    rises = counts.rises_of(group[0].name, times, totals, counters, notes)
    for each, own in zip(group, _by_series(rises, group), strict=True):
        yield _in_window(each._replace(counts=own), np.ones(len(own), bool))


def _earliest_of_each_id(series: list[Series], notes: list[str]) -> list[Series]:
    """Keep each id's earliest row, of equals the first written, and only then cut to the window."""
    sizes = [len(each.times) for each in series]
    sources = [each.source for each in series]
    first_place = {source: place for place, source in enumerate(dict.fromkeys(sources))}
    files = np.repeat([first_place[source] for source in sources], sizes)
    lines = np.concatenate([np.asarray(each.lines) for each in series])
    numbers = ids.numbered([each.ids for each in series])
    is_blank = numbers == ids.BLANK_ID
    is_repeat = ids.repeats(numbers, order=(_joined(series).times, files, lines)) & ~is_blank

    note = f"left out {amount(int(is_repeat.sum()), 'row')} with the id of an earlier one"
    queues = np.unique([name_key(each.name) for each in series], return_inverse=True)[1]
    if (ids.repeats(numbers, queues.repeat(sizes)) & ~is_blank).sum() < is_repeat.sum():
        note += "; an id that is in several queues counts only in its earliest"
    if is_blank.any():
        note += f"; kept all {amount(int(is_blank.sum()), 'row')} without an id"
    notes.append(note)
    return list(map(_in_window, series, _by_series(~is_repeat, series)))


def _by_series(values: Any, series: list[Series]) -> list[Any]:
    """Split an array that has a value for each row of all these series."""
    return np.split(values, np.cumsum([len(each.times) for each in series])[:-1])


def _in_window(series: Series, kept: Mask) -> Series:
    if series.in_window is not None:
        kept = kept & series.in_window
    return series.only(np.flatnonzero(kept))


# Choosing


def choose_queues(
    series: list[Series], queues: Sequence[str], top: int | None, keep_order: bool, notes: list[str]
) -> dict[str, Rows]:
    """Return each chosen queue's rows, sorted by time, and without counts of zero.

    Args:
        series: All that was read.
        queues: The queues that the user named, in their order.
        top: How many of the busiest to use, or None for all.
        keep_order: Whether to keep the order of `series`, or else to put the quietest first.
        notes: Where to say what was left out.
    """
    found = _by_commonest_spelling([each for each in series if each.arrivals], notes)
    with_arrivals = set(map(name_key, found))
    silent = dict.fromkeys(x.name for x in series if name_key(x.name) not in with_arrivals)
    if silent:
        notes.append(f"left out {quoted(list(silent), SHOWN_QUEUES)}, with no arrivals")
    if found and not queues and all(each.counts is not None for each in series):
        _leave_out_the_total(found, notes)
        _refuse_subtotals(found)

    sizes = {name: _arrivals(group) for name, group in found.items()}
    names = _chosen_names(sizes, queues, top, keep_order)
    arrivals = sum(sizes[name] for name in names)
    if arrivals > MAX_ARRIVALS:
        raise InputError(f"the log has {arrivals:,} arrivals, and the limit is {MAX_ARRIVALS:,}")
    return {name: _sorted_rows(found[name]) for name in names}


def _by_commonest_spelling(series: list[Series], notes: list[str]) -> dict[str, list[Series]]:
    found = {}
    varied = []
    for group in _by_queue(series):
        spellings: Counter[str] = Counter()
        for each in group:
            spellings[each.name] += each.arrivals
        [(commonest, _)] = spellings.most_common(1)
        found[commonest] = group
        if len(spellings) > 1:
            varied.append(list(spellings))
    if varied:
        notes.append(f"names that differ only in case are one queue, such as {quoted(varied[0])}")
    return found


def _chosen_names(
    sizes: dict[str, int], queues: Sequence[str], top: int | None, keep_order: bool
) -> list[str]:
    busiest = sorted(sizes, key=lambda name: (-sizes[name], name.casefold()))
    if queues:
        names = [busiest[find_queue(name, busiest)] for name in queues]
        if len(set(names)) < len(names):
            raise InputError("`queues` names one queue twice; give each once")
    elif keep_order:
        names = [name for name in sizes if name in busiest[:top]]
    else:
        names = sorted(busiest[:top], key=sizes.__getitem__)
    if not 2 <= len(names) <= MAX_QUEUES:
        raise InputError(
            f"a replay needs 2 to {MAX_QUEUES} queues, not {len(names)}; choose with `queues` or "
            f"`top` from the log's {len(sizes)}: {quoted(busiest, SHOWN_QUEUES)}"
        )
    return names


def _sorted_rows(group: list[Series]) -> Rows:
    rows = _joined(group)
    if all(each.counts is None for each in group):
        rows.times.sort(kind="stable")  # which is quick where they are nearly sorted
        return rows
    order = rows.times.argsort(kind="stable")
    order = order[rows.counts[order] > 0]
    return Rows(rows.times[order], rows.counts[order])


# Totals that pose as queues


def _leave_out_the_total(found: dict[str, list[Series]], notes: list[str]) -> None:
    """Leave out the largest queue if it is at nearly all times the sum of the others."""
    if len(found) < 3:  # of two equal queues, neither is a total
        return
    largest = max(found, key=lambda name: _arrivals(found[name]))
    total = _joined(found[largest])
    parts = _joined([each for name in found if name != largest for each in found[name]])

    _, moment_of_row = np.unique(np.append(parts.times, total.times), return_inverse=True)
    signed_counts = np.append(parts.counts, -total.counts)
    is_wrong = np.bincount(moment_of_row, signed_counts) != 0
    # Only times with two parts or more are evidence. With one, the largest may be a mere copy.
    is_a_real_sum = np.bincount(moment_of_row, signed_counts > 0) >= 2
    if is_wrong.sum() <= _MOST_WRONG_SUMS * is_a_real_sum.sum():
        notes.append(f"left out {largest!r}, which is the sum of the other counts")
        del found[largest]


def _refuse_subtotals(found: dict[str, list[Series]]) -> None:
    """Ask about a queue that is named like a total, or that is the sum of some others."""
    named_totals = [name for name in found if re.search(counts.TOTAL_NAME, name)]
    totals = named_totals or _sums_of_some(found)
    if 0 < len(totals) < len(found):
        raise InputError(
            f"{totals[0]!r} may be a total and no queue; choose the queues with `queues` from "
            f"{quoted(list(found))}"
        )


def _sums_of_some(found: dict[str, list[Series]]) -> list[str]:
    """Return the queues that are the sum of any two others, or of a run of neighbours."""
    if len(found) > _MOST_QUEUES_FOR_SUBTOTALS:
        return []
    checksums = [_checksum(_joined(group)) for group in found.values()]
    pairs = list(combinations(range(len(checksums)), 2))
    sums = [checksums[i] + checksums[j] for i, j in pairs]
    sums += [sum(checksums[i : j + 1]) for i, j in pairs]
    known = {each % _CHECKSUM_RANGE for each in sums}
    return [name for name, checksum in zip(found, checksums, strict=True) if checksum in known]


def _checksum(rows: Rows) -> int:
    """Return one number for a queue, such that the checksum of a sum is the sum of the checksums.

    Each time gets a weight that looks random, and the counts are added up with these weights. So
    queues can be compared without lining up their rows, and a match by chance is unlikely.
    """
    first_prime, second_prime = _CHECKSUM_PRIMES
    weights = (rows.times % first_prime + 1) ** 2 % second_prime
    return int(weights @ rows.counts) % _CHECKSUM_RANGE
