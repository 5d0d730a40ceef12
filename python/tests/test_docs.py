"""Runs the examples of the docs, in order, and holds each to the output that stands below it.

With UPDATE_DOCS=1 in the environment, it writes today's output into the pages instead.
"""

import contextlib
import importlib.util
import io
import os
import re
import shutil
import subprocess
import sysconfig

import pytest

EXAMPLE = re.compile(r"```(?P<kind>sql|sh|python)\n(?P<code>.*?)```\n(?:\n```text\n(?P<output>.*?)```\n)?", re.DOTALL)
INSTALLS = re.compile(r"^(cargo|pip) ", re.MULTILINE)
TUTORIALS = ["README.md", "docs/guides.md", "docs/python.md"]
# These also show syntax, and paths that only the reader has. So only their examples with an output are run.
REFERENCES = ["docs/command.md", "docs/files.md", "docs/sql.md", "docs/stores.md"]


def can_run(example, page_name):
    if INSTALLS.search(example["code"]):
        return False
    if "import umap" in example["code"]:
        return importlib.util.find_spec("umap") is not None
    return page_name in TUTORIALS or example["output"] is not None


def output_of(kind, code, names):
    if kind == "python":
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(code, names)
        return printed.getvalue()
    command = ["bash", "-ec", code] if kind == "sh" else ["vecjoin", "-q", "-c", code]
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout


@pytest.mark.parametrize("name", TUTORIALS + REFERENCES)
def test_every_example_gives_the_output_that_is_shown(name, root, tmp_path, monkeypatch):
    shutil.copytree(root / "sql-examples", tmp_path / "sql-examples")
    shutil.copy(root / "sql-examples/data/tickets.parquet", tmp_path / "docs.parquet")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", sysconfig.get_path("scripts"), prepend=os.pathsep)
    page, names = (root / name).read_text(), {}

    def with_real_output(example):
        if not can_run(example, name):
            return example[0]
        output = output_of(example["kind"], example["code"], names)
        if example["output"] is None:
            return example[0]
        return f"{page[example.start() : example.start('output')]}{output}```\n"

    real = EXAMPLE.sub(with_real_output, page)
    if os.environ.get("UPDATE_DOCS"):
        (root / name).write_text(real)
    assert real == (root / name).read_text()
