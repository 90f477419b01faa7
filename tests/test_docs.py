"""The python and bash blocks of the README and the manual run as they are written.

So do those of the releases' manuals, which stand for the programs that users wrote then.

The blocks of one page run in order, in one namespace and one folder, which holds copies of
examples/ and configs/. Blocks in any other language, such as text and sh, are only shown. A text
block right after one that runs is its output, and is checked against what that prints.
"""

import doctest
import importlib
import os
import re
import shutil
import subprocess
import sysconfig
import textwrap
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import torch

import torchscale as ts
from torchscale.model.laws import LAWS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
RELEASED_PAGES = sorted((ROOT / "tests" / "fixtures").glob("*/manual/*.txt"))
WITH_EXAMPLES = [p for p in sorted(ROOT.glob("torchscale/**/*.py")) if b">>> " in p.read_bytes()]
FENCED = re.compile(r"^( *)(`{3,})(\w*)[^\n]*\n(.*?)^\1\2 *$", re.MULTILINE | re.DOTALL)

OUTPUT = re.compile(r"\s*```text\n(.*?)```", re.DOTALL)
ESTIMATE = re.compile(r"(-?\d+\.(\d+))\((\d+)\)")  # such as 1.585(8)


class Block(NamedTuple):
    language: str
    line: int
    code: str
    shown_output: str


def find_blocks(text):
    """List the blocks that run."""
    blocks = []
    for match in FENCED.finditer(text):
        if match[3] in ("python", "bash"):
            line, output = text.count("\n", 0, match.start(4)) + 1, OUTPUT.match(text, match.end())
            shown = output[1] if output else ""
            blocks.append(Block(match[3], line, textwrap.dedent(match[4]), shown))
    return blocks


def lines_agree(shown, printed):
    """Say whether two lines have the same words, and estimates within the error that is shown.

    Other numbers may differ, because another processor gives a sampler other draws.
    """
    if re.findall("[A-Za-z]+", shown) != re.findall("[A-Za-z]+", printed):
        return False
    estimates = ESTIMATE.findall(shown), ESTIMATE.findall(printed)
    return all(
        abs(float(value) - float(other)) <= 1.001 * int(error) / 10 ** len(decimals)
        for (value, decimals, error), (other, _, _) in zip(*estimates, strict=False)
    )


def find_stale_lines(shown, printed):
    """List the lines of a page's output that the code does not print."""
    printed = re.sub(r", \d+ cut short", "", printed).splitlines()  # which depends on the draws
    lines = re.sub(r", \d+ cut short", "", shown).splitlines()
    return [
        line
        for line in lines
        if line not in ("", "...") and not any(lines_agree(line, other) for other in printed)
    ]


def list_distinct(pages):
    """List the pages that have code, except those whose code an earlier page begins with."""
    seen = []
    for page in pages:
        code = [block.code for block in find_blocks(page.read_text("utf-8"))]
        if code and not any(other[: len(code)] == code for other in seen):
            seen.append(code)
            yield page


def test_every_warning_has_its_condition_and_its_remedy_in_the_manual():
    for page in ("judging.md", "troubleshooting.md"):
        text = (ROOT / "docs" / page).read_text("utf-8")
        assert all(f"`{kind.code}`" in text for kind in ts.ScalingWarning.__subclasses__()), page


def test_finds_the_blocks_that_run():
    page = "```sh\nno\n```\n```python\nx = 1\n```\n- item\n  ```bash\n  true\n  ```\n```\nno\n```\n"
    assert find_blocks(page) == [("python", 5, "x = 1\n", ""), ("bash", 9, "true\n", "")]
    assert find_blocks("```bash\necho a\n```\n\n```text\na\n```\n")[0].shown_output == "a\n"


def test_finds_output_that_is_out_of_date():
    shown = "tc 1.50(2) critical T\n...\nc1 0.98(3) 1/nu\nthe best member\n"
    printed = "tc 1.51(3) critical T\nc1 1.10(3) 1/nu\nthe leading model\n"
    assert find_stale_lines(shown, printed) == ["c1 0.98(3) 1/nu", "the best member"]


@pytest.mark.parametrize("name", LAWS)
def test_the_glossary_has_every_parameter_of_a_law(name):
    glossary = set(re.findall("`(.+?)`", (ROOT / "docs" / "glossary.md").read_text("utf-8")))
    L, T = np.repeat([8.0, 16, 32, 64], 6), np.tile(np.geomspace(1, 30, 6), 4)
    h = np.tile([0.1, 0.2], 12) if LAWS[name].takes_h else None
    data = ts.ScalingData(L, T, 2 + 1 / T + 1 / L, 0.01, h=h)
    part = ts.LogPosterior(data, law=name, field_order=2).parts[0]
    names = {*part.names, *part.law.derived(dict.fromkeys(part.names, torch.ones(1)))}
    assert names - glossary == set()


@pytest.mark.docs
@pytest.mark.filterwarnings("ignore::torchscale.ScalingWarning")
@pytest.mark.parametrize("path", WITH_EXAMPLES, ids=lambda path: path.stem)
def test_the_examples_of_a_modules_docstrings_run(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    failed, tried = doctest.testmod(importlib.import_module(name))
    assert tried and not failed


@pytest.mark.docs
@pytest.mark.parametrize(
    "page",
    list(list_distinct([*PAGES, *RELEASED_PAGES])),
    ids=lambda page: f"{page.parents[1].name}/{page.name}" if page.suffix == ".txt" else page.name,
)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch, capfd):
    for folder in ("examples", "configs"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", sysconfig.get_path("scripts"), prepend=os.pathsep)
    namespace = {"__name__": "__main__"}
    for language, line, code, shown_output in find_blocks(page.read_text("utf-8")):
        if language == "python":
            # The padding makes a traceback point at the line of the page.
            exec(compile("\n" * (line - 1) + code, page, "exec"), namespace)
        else:
            shell = ["bash", "-e", "-o", "pipefail", "-c", code]
            status = subprocess.run(shell, stdin=subprocess.DEVNULL).returncode
            assert status == 0, f"the block at {page.name}:{line} exited with {status}"
        printed = capfd.readouterr().out
        if page in PAGES:  # the output of a release is not promised
            assert find_stale_lines(shown_output, printed) == [], printed
