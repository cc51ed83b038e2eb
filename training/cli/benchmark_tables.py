"""What `twoq benchmark` prints of its results."""

import math
import textwrap
from dataclasses import asdict
from typing import Any

from training.benchmarking.headline import on_our_algorithms
from training.benchmarking.report import setting_tables, suite_tables
from training.benchmarking.result_table import ResultTable
from training.benchmarking.results import BenchmarkResult
from training.cli import display
from training.cli.spelling import as_options

_NOTE_WIDTH = 80


def print_result(result: BenchmarkResult, as_json: bool) -> None:
    """Print the tables, or the same as JSON, and then the notes."""
    notes = list(result.notes)
    if as_json:
        _print_json(result)
        notes.append(on_our_algorithms(result.ranking))  # the tables say it themselves
    elif result.rows:
        _print_tables(result)
    for note in filter(None, notes):
        display.note(f"note: {note}")


def _print_json(result: BenchmarkResult) -> None:
    content = {
        "suite": result.suite,
        "summaries": [asdict(summary) for summary in result.summaries],
        "settings": [asdict(summary) for summary in result.by_setting],
        "failures": [failure._asdict() for failure in result.failures],
        "comparisons": [asdict(comparison) for comparison in result.comparisons],
        "notes": [as_options(note) for note in result.notes],
    }
    display.print_json(_without_infinities(content))


def _without_infinities(value: Any) -> Any:
    """Replace each infinite gap, which comes from a failed run, by None. JSON has no infinity."""
    if isinstance(value, dict):
        return {key: _without_infinities(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_without_infinities(each) for each in value]
    return None if value == math.inf else value


def _print_tables(result: BenchmarkResult) -> None:
    # The details come first, so that the headline is still in view at the end.
    _print_unless_empty(
        setting_tables.gaps_by_setting(result),
        setting_tables.worst_members(result),
        setting_tables.sample_efficiency(result),
    )
    _print_losses(result)
    _print_unless_empty(
        suite_tables.over_the_suite(result),
        suite_tables.against_baselines(result),
        suite_tables.head_to_head(result),
    )


def _print_unless_empty(*tables: ResultTable) -> None:
    for table in tables:
        if table.rows:
            _print_table(table)


def _print_losses(result: BenchmarkResult) -> None:
    """Say which runs never serve a queue, and then where the user's own learners lose."""
    for each in result.settings:
        for sentence in setting_tables.queues_never_served(each):
            display.say(sentence, "")
        for run in each.first_runs:
            if run.learner is not None:
                _print_table(setting_tables.costliest_states(run, each.setting.name))


def _print_table(table: ResultTable) -> None:
    display.say(table.title)
    if table.rows:
        display.print_table(table.heads, table.rows, table.text_columns)
    display.say(*textwrap.wrap(table.note, _NOTE_WIDTH, break_on_hyphens=False), "")
