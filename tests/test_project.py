"""The layout, the weight of imports, and the manual."""

import ast
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGES = ["twoq_env", "baselines", "training"]
# Each may import only from those before it. A package stands for its own loose modules.
FOLDERS = [
    *("twoq_env", "twoq_env.logs"),
    *("baselines", "baselines.policies", "baselines.mdp", "baselines.timetables"),
    *("baselines.scoring", "baselines.paper", "baselines.dispatch"),
    *("training", "training.agents", "training.runs", "training.plots"),
    *("training.benchmarking", "training.cli"),
]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def folder_of(module):
    return max((name for name in FOLDERS if f"{module}.".startswith(f"{name}.")), key=len)


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("package", PACKAGES)
def test_imports_point_one_way(package):
    folders = {f"{package}.{path.parent.name}" for path in (ROOT / package).glob("*/__init__.py")}
    assert folders <= set(FOLDERS)
    for path in set((ROOT / package).rglob("*.py")) - {ROOT / package / "__init__.py"}:
        own = FOLDERS.index(folder_of(".".join(path.relative_to(ROOT).with_suffix("").parts)))
        for name in imports(path):
            if name.split(".")[0] in PACKAGES:
                assert FOLDERS.index(folder_of(name)) <= own, f"{path} imports {name}"


@pytest.mark.parametrize(
    ("code", "too_heavy"),
    [
        ("import twoq_env", "scipy pandas pyarrow PIL matplotlib baselines"),
        (
            "from training.cli import main; main(['-h']); main(['solve'])",
            "torch matplotlib pandas pyarrow",
        ),
    ],
)
def test_heavy_libraries_load_only_when_used(code, too_heavy):
    check = f"import sys; {code}; print(set(sys.modules) & set({too_heavy.split()}))"
    assert subprocess.check_output([sys.executable, "-c", check]).endswith(b"set()\n")


def test_it_works_beside_a_users_own_baselines_and_training(tmp_path):
    for name in ("baselines", "training"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "__init__.py").write_text("raise SystemExit('the wrong package')")
    make = "import gymnasium; gymnasium.make('twoq_env:TwoQueue-v0').reset()"
    subprocess.check_call([sys.executable, "-c", make], cwd=tmp_path)
    command = "benchmark paper --setting gamma0.6-r1 --algo a2c --seeds 1 --steps 1 --out out"
    subprocess.check_call([Path(sys.executable).with_name("twoq"), *command.split()], cwd=tmp_path)
    assert "a2c" in (tmp_path / "out" / "results.csv").read_text()


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_run_and_print_what_they_say(page, tmp_path, monkeypatch, capsys):
    """A comment after a print gives the start of its output."""
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    code = "\n".join(blocks(page, "python"))
    exec(compile(code, str(page), "exec"), {"__name__": "__main__"})
    promised = re.findall(r"^print\(.*?\)(?:  # (.*))?$", code, re.MULTILINE)
    printed = capsys.readouterr().out.splitlines()
    assert promised
    assert [line[: len(start)] for line, start in zip(printed, promised, strict=True)] == promised


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_options_exist(page, twoq):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists()
    text = page.read_text().replace("\\\n", " ")
    for line in re.findall(r"(?:^|`|\$ )twoq ([a-z]+[^`\n]*)", text, re.MULTILINE):
        command, *words = shlex.split(line, comments=True)
        usage = twoq(command, "--help")
        assert usage.code == 0
        assert all(word in usage.out for word in words if word.startswith("--"))
