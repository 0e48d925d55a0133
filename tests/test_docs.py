"""The examples in the README and the manual run, and print what the pages say that they print."""

import contextlib
import io
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import duckdb
import pytest

from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)
SETUP = re.compile(r"^python3 -m venv .* && \.venv/bin/(?=blockfx)")


def examples(page):
    """Blocks that install or benchmark are not examples."""
    blocks = [(language, SETUP.sub("", code)) for language, code in BLOCK.findall(page.read_text(encoding="utf-8"))]
    return [(language, code) for language, code in blocks if not re.search(r"pip install|-m benchmarks", code)]


def run(language, code, scope):
    if language == "python":
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(code, scope)
        return printed.getvalue()
    if language == "sql":
        with duckdb.connect("registry.duckdb", read_only=True) as connection:
            connection.execute((ROOT / "sql" / "blockfx.sql").read_text())
            for statement in filter(str.strip, code.split(";")):
                if (relation := connection.sql(statement)) is not None:
                    assert relation.fetchall()
        return ""
    assert language == "sh"
    if not shutil.which("bash"):
        pytest.skip("the shell examples need bash")
    command = f'blockfx() {{ "{sys.executable}" -m polars_blockfx "$@"; }}\n{code}'
    env = os.environ | {"PYTHONPATH": str(ROOT), "COLUMNS": "80"}
    done = subprocess.run(["bash", "-ec", command], capture_output=True, text=True, env=env)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(autouse=True)
def in_a_copy(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples_run_and_print_what_is_shown(page):
    scope, printed = {}, ""
    for language, code in examples(page):
        if language == "text":
            assert printed == code
        elif "spark." not in code:
            printed = run(language, code, scope)


def test_the_spark_example_runs(spark):
    scope = {"spark": spark}
    for language, code in examples(ROOT / "docs" / "pipelines.md"):
        if language == "python":
            # The JVM keeps the folder in which it started.
            run(language, code.replace('"examples/', f'"{Path.cwd().as_posix()}/examples/'), scope)
    assert scope["bfx"].read_moments("from-spark.parquet").fit().n == 240


def test_the_example_trial_is_what_its_script_simulates():
    subprocess.run([sys.executable, "examples/make_trial.py"], check=True, env=os.environ | {"PYTHONPATH": str(ROOT)})
    assert Path("examples/trial.csv").read_text() == (ROOT / "examples" / "trial.csv").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([\w./-]+)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8")):
        assert (page.parent / path).exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / path).read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_ci_calls_the_readmes_test_command():
    (command,) = [code for _, code in BLOCK.findall(PAGES[0].read_text(encoding="utf-8")) if "pytest" in code]
    assert command in (ROOT / ".ci" / "run").read_text()
