"""Reads arrival logs as people save them, and cuts the arrivals into periods.

`read_log` takes these steps, which `reading.py` runs in order:

1. `files.py` unpacks and decodes a file, and recognises its format.
2. `delimited.py` (CSV and its kin) or `records.py` (JSON, access logs, Parquet, data frames) makes
   a table of text, which `table.py` defines. So one set of rules serves every source.
3. `columns/` keeps the rows that were asked for, and finds the columns of times and of queues.
4. `counts.py` tells whether a row is one arrival or holds counts. Part of that rests on how the
   times are spaced, so it runs both before and after the next step.
5. `times.py` turns the times into nanoseconds. `dates.py` and `numbers.py` say how a date and a
   number may be written, and `zones.py` converts local times to UTC where their zone is known.
6. `queues.py` gathers the rows by queue, turns running totals into arrivals, and chooses the
   queues. `ids.py` finds the rows that share an id.
7. `reading.py` cuts the arrivals into periods, counted from the first arrival.

Steps 3 to 5 concern one table at a time, and `table_reader.py` takes it through them.

So the data is in turn bytes, a `TextTable`, a `Series` for each table and queue, `Rows` for each
chosen queue, and an `ArrivalLog`.

`arrival_log.py` holds `read_log`, `options.py` what a user can say, and `arrivals.py` the result.

Each step reads what is unambiguous. Otherwise it raises `InputError`, and names the line to mend or
the argument that settles the doubt. Whatever it assumes or leaves out goes into the log's `notes`.

The code uses these words:

- A *clock* in a cell is a time of day, such as 08:05. The *log's clock* is its local time.
- A *bare date* has no clock, or has midnight.
- A *slot* is a range of clocks, such as 08:00-08:10.
- The *window* is the time between `since` and `until`.
- A *wide* table has a column of counts for each queue. In a *long* one, each row has one queue.
- A column's *sample* is its filled cells in the first rows. Most guesses are made from it.
- To *ask* is to raise an `InputError` that names the argument to give. Nothing prompts the user.
- A function called `refuse_...` raises `InputError` if it finds its fault, and otherwise returns.
"""

from twoq_env.logs.arrival_log import read_log
from twoq_env.logs.arrivals import ArrivalLog
from twoq_env.logs.options import LogFormat

__all__ = ["ArrivalLog", "LogFormat", "read_log"]
