"""A benchmark's report: one HTML file with its pictures inside."""

import base64
import json
from collections import defaultdict

import jinja2
from matplotlib.figure import Figure

from baselines import paper
from training import wording
from training.benchmarking.results import BenchmarkResult, SettingResult
from training.benchmarking.suites import SUITES
from training.plots import png
from training.plots.agents import curves_figure, decisions_figure


def render_report(result: BenchmarkResult) -> str:
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("training.benchmarking"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    recipes: dict[tuple[str, str], dict[str, None]] = defaultdict(dict)
    versions: dict[str, set[str]] = defaultdict(set)
    for each in result.settings:
        for run in each.runs:
            if run.recipe is not None:
                recipes[run.algo, json.dumps(run.recipe)][each.setting.name] = None
            for package, version in run.versions.items():
                versions[package].add(version)
    return pages.get_template("report.html").render(
        result=result,
        table_1=_table_1(result),
        pictures={each.setting.name: _pictures(each) for each in result.settings},
        recipes=sorted(recipes.items()),
        versions=versions,
        wording=wording,
    )


def _table_1(result: BenchmarkResult) -> list[tuple[paper.TableRow, SettingResult]]:
    """Empty unless every setting is one of the paper's."""
    keys = dict(zip(SUITES["paper"].settings, paper.PRINTED, strict=True))
    if not all(each.setting in keys for each in result.settings):
        return []
    return [(paper.table_row(*keys[each.setting]), each) for each in result.settings]


def _pictures(result: SettingResult) -> dict[str, str]:
    """Decisions are shown for each algorithm's lowest seed, whatever its score."""
    lowest_seeds = {run.algo: run for run in reversed(result.runs)}
    shown = [lowest_seeds[algo] for algo in sorted(lowest_seeds)]
    figures = {
        "Learning curves": curves_figure(result.runs, result.baselines.rows),
        "Decisions": decisions_figure(shown, result.baselines.rows),
    }
    return {title: _embedded(figure) for title, figure in figures.items() if figure is not None}


def _embedded(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(png(figure)).decode()
