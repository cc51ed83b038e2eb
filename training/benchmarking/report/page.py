"""A benchmark's report: one HTML file with its pictures inside."""

import base64
import json
from collections import defaultdict

import jinja2
from matplotlib.figure import Figure

from baselines import paper
from training import wording
from training.benchmarking.report import tables
from training.benchmarking.results import BenchmarkResult, SettingResult
from training.benchmarking.suites import SUITES
from training.plots import png
from training.plots.agents import decisions_figure
from training.plots.curves import curves_figure


def render_page(result: BenchmarkResult, pictures: dict[str, dict[str, str]]) -> str:
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("training.benchmarking", "report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    recipes: dict[tuple[str, ...], dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    versions: dict[str, set[str]] = defaultdict(set)
    for each in result.settings:
        for run in each.runs:
            if run.recipe or run.learner:
                code = run.learner and f"{run.learner.function}, version {run.learner.fingerprint}"
                key = (run.algo, code or "", json.dumps(run.hyperparameters, ensure_ascii=False))
                recipes[key][each.setting.name].append(run.seed)
            for package, version in run.versions.items():
                versions[package].add(version)
    return pages.get_template("page.html").render(
        result=result,
        table_1=_table_1(result),
        pictures=pictures,
        tables=tables,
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


def draw_pictures(result: SettingResult, algos: list[str]) -> dict[str, str]:
    if not result.baselines.rows:
        return {}
    figures = {
        "Learning curves": curves_figure(result.runs, result.baselines.rows, algos),
        "Decisions": decisions_figure(result.first_runs, result.baselines.rows),
    }
    return {title: _embedded(figure) for title, figure in figures.items() if figure is not None}


def _embedded(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(png(figure)).decode()
