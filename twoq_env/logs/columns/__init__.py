"""Tells what each column of a table is for.

A column is judged by its heading and by a sample of its cells. Where several could serve, the user
is asked. `filters.py` runs first, then `time_columns.py` and `queue_column.py`. They share what is
in `headings.py`.
"""
