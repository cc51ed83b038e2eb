"""A benchmark's report: one HTML file with its pictures inside. page.html is the template."""

import base64
import json
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import jinja2

from training import wording
from training.benchmarking.report import setting_tables, suite_tables
from training.benchmarking.result_table import count_of
from training.benchmarking.results import BenchmarkResult
from training.plots import algorithm_colours


class _Variant(NamedTuple):
    """An algorithm with one version of its code, and one set of hyperparameters as JSON."""

    algo: str
    code: str
    hyperparameters: str


def render_page(result: BenchmarkResult, images: Mapping[str, bytes]) -> str:
    """Return the page. `images` holds each figure as SVG, by its name in `figures/`."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("training.benchmarking", "report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return templates.get_template("page.html").render(
        result=result,
        images={name: _data_url(image) for name, image in images.items()},
        colours=algorithm_colours(result.algos),
        variants=_seeds_by_variant(result),
        versions=_package_versions(result),
        suite_tables=suite_tables,
        setting_tables=setting_tables,
        count_of=count_of,
        wording=wording,
    )


def _data_url(image: bytes) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(image).decode()


def _seeds_by_variant(result: BenchmarkResult) -> dict[_Variant, dict[str, list[int]]]:
    """Return the seeds that each variant ran, by setting."""
    seeds: dict[_Variant, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    for each in result.settings:
        for run in each.runs:
            if run.recipe is None and run.learner is None:
                continue  # the first release recorded nothing of a user's learner
            code = ""
            if run.learner is not None:
                code = f"{run.learner.function}, version {run.learner.fingerprint}"
            variant = _Variant(run.algo, code, json.dumps(run.hyperparameters, ensure_ascii=False))
            seeds[variant][each.setting.name].append(run.seed)
    return dict(sorted(seeds.items()))


def _package_versions(result: BenchmarkResult) -> dict[str, set[str]]:
    versions: dict[str, set[str]] = defaultdict(set)
    for each in result.settings:
        for run in each.runs:
            for package, version in run.versions.items():
                versions[package].add(version)
    return versions
