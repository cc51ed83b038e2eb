"""The weight of imports, and the manual. `make docs` checks the links between its pages."""

import json
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from typer.main import get_command

from training.cli import make_app
from training.runs.storage import Record

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").rglob("*.md"))]
OPTIONS = {
    name: {"--help"}.union(*(param.opts + param.secondary_opts for param in command.params))
    for name, command in get_command(make_app()).commands.items()
}


def page_name(page):
    return page.relative_to(ROOT).as_posix()


def python_in(page):
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    return "\n".join(blocks)


def unknown_words(text):
    """The commands and options that a text names, and that `twoq` does not have."""
    text = text.replace("\\\n", " ")
    unknown = []
    for line in re.findall(r"(?:^|`|\$ |bin/)twoq ([a-z][^`\n]*)", text, re.MULTILINE):
        command, *words = shlex.split(line, comments=True)
        if command not in OPTIONS:
            unknown.append(command)
            continue
        options = [word.partition("=")[0] for word in words if word.startswith("--")]
        unknown += [f"{command} {option}" for option in options if option not in OPTIONS[command]]
    # An option that stands alone in a sentence may belong to any command.
    of_any_command = {"--version"}.union(*OPTIONS.values())
    alone = re.findall(r"`(--[a-z][a-z-]*)", text)
    return unknown + [option for option in alone if option not in of_any_command]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "too_heavy"),
    [
        ("import twoq_env", "scipy pandas pyarrow PIL matplotlib baselines jax"),
        ("from training.cli import main; main(['-h'])", "scipy pydantic baselines"),
        (
            "from training.cli import main; main(['solve'])",
            "torch matplotlib pandas pyarrow training.runs",
        ),
    ],
)
def test_heavy_libraries_load_only_when_used(code, too_heavy):
    check = f"import sys; {code}; print(set(sys.modules) & set({too_heavy.split()}))"
    assert subprocess.check_output([sys.executable, "-c", check]).endswith(b"set()\n")


def test_without_jax_the_import_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax", None)
    monkeypatch.delitem(sys.modules, "twoq_env.gymnax", raising=False)
    with pytest.raises(ImportError, match=r"\[jax\]"):
        import twoq_env.gymnax  # noqa: F401


@pytest.mark.slow
def test_the_environment_works_beside_a_users_own_baselines_and_training(tmp_path):
    """So do the command and its workers, as training/benchmarking/test_benchmark.py checks."""
    for name in ("baselines", "training"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "__init__.py").write_text("raise SystemExit('the wrong package')")
    make = "import gymnasium; gymnasium.make('twoq_env:TwoQueue-v0').reset()"
    subprocess.check_call([sys.executable, "-c", make], cwd=tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(python_in, PAGES)), ids=page_name)
def test_python_examples_run_and_print_what_they_say(page, tmp_path, monkeypatch, capsys):
    """A page's blocks run as one script. A comment after a print gives the start of its output."""
    code = python_in(page)
    script = tmp_path / "page.py"
    script.write_text(code)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    promised = re.findall(r"^print\(.*?\)(?:  # (.*))?$", code, re.MULTILINE)
    printed = capsys.readouterr().out.splitlines()
    assert any(promised)
    assert [line[: len(start)] for line, start in zip(printed, promised, strict=True)] == promised


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_pages_name_only_commands_and_options_that_exist(page):
    assert unknown_words(page.read_text()) == []


@pytest.mark.parametrize(
    ("text", "unknown"),
    [
        ("twoq solve --rate 1,9", ["solve --rate"]),
        ("$ twoq solve --rates=1,9 \\\n    --seeds 3", ["solve --seeds"]),
        ("Run `twoq slove`, with `--json` or `--jsno`.", ["slove", "--jsno"]),
    ],
)
def test_a_wrong_command_or_option_is_noticed(text, unknown):
    assert unknown_words(text) == unknown


def test_every_command_is_in_the_reference():
    page = (ROOT / "docs/reference/commands.md").read_text()
    assert set(re.findall(r"\{twoq-help\} (\w+)", page)) == set(OPTIONS)


def test_the_table_of_stored_formats_gives_todays_versions():
    page = (ROOT / "docs/reference/formats.md").read_text()
    listed = dict(re.findall(r"\| `(twoq-\w+)` \| (\d+) \|", page))
    # Importing the commands has defined every kind of record.
    assert listed == {kind.FORMAT: str(kind.VERSION) for kind in Record.__subclasses__()}


def test_every_released_json_key_is_in_the_manual():
    pages = [ROOT / "docs/reference/formats.md", ROOT / "docs/background/model.md"]
    named = {word for page in pages for word in re.findall(r"`(\w+)`", page.read_text())}
    keys = set()
    for release in (ROOT / "tests/fixtures/interface").glob("*.json"):
        for facts in json.loads(release.read_text()).values():
            # A key is pinned with its path, such as ".policies[].gap".
            keys |= {fact.rpartition(".")[2] for fact in facts if fact.startswith(".")}
    assert "gap" in keys
    assert keys - named == {"a2c"}  # the name of an agent, under `never_served`


def test_the_readmes_links_lead_somewhere():
    """The README is no part of the site, so the site's build does not check it."""
    links = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", README.read_text())
    assert links
    for path, anchor in links:
        target = ROOT / path if path else README
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]
