"""The python and bash blocks of the README and the manual run as they are written.

So do those of the releases' manuals, which stand for the programs that users wrote then.

The blocks of one page run in order, in one namespace and one folder, which holds copies of
examples/ and configs/. Blocks in any other language, such as text and sh, are only shown.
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

import pytest

from torchscale import ScalingWarning

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
RELEASED_PAGES = sorted((ROOT / "tests" / "fixtures").glob("*/manual/*.txt"))
WITH_EXAMPLES = [p for p in sorted(ROOT.glob("torchscale/**/*.py")) if b">>> " in p.read_bytes()]
FENCED = re.compile(r"^( *)(`{3,})(\w*)[^\n]*\n(.*?)^\1\2 *$", re.MULTILINE | re.DOTALL)


def blocks(text):
    """The language, first line and code of each block that runs."""
    return [
        (match[3], text.count("\n", 0, match.start(4)) + 1, textwrap.dedent(match[4]))
        for match in FENCED.finditer(text)
        if match[3] in ("python", "bash")
    ]


def distinct(pages):
    """The pages that have code, except those whose code an earlier page begins with."""
    seen = []
    for page in pages:
        code = [code for _, _, code in blocks(page.read_text("utf-8"))]
        if code and not any(other[: len(code)] == code for other in seen):
            seen.append(code)
            yield page


def test_every_warning_has_its_condition_and_its_remedy_in_the_manual():
    for page in ("judging.md", "troubleshooting.md"):
        text = (ROOT / "docs" / page).read_text("utf-8")
        assert all(f"`{kind.code}`" in text for kind in ScalingWarning.__subclasses__()), page


def test_finds_the_blocks_that_run():
    page = "```sh\nno\n```\n```python\nx = 1\n```\n- item\n  ```bash\n  true\n  ```\n```\nno\n```\n"
    assert blocks(page) == [("python", 5, "x = 1\n"), ("bash", 9, "true\n")]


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
    list(distinct([*PAGES, *RELEASED_PAGES])),
    ids=lambda page: f"{page.parents[1].name}/{page.name}" if page.suffix == ".txt" else page.name,
)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    for folder in ("examples", "configs"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", sysconfig.get_path("scripts"), prepend=os.pathsep)
    namespace = {"__name__": "__main__"}
    for language, line, code in blocks(page.read_text("utf-8")):
        if language == "python":
            # The padding makes a traceback point at the line of the page.
            exec(compile("\n" * (line - 1) + code, page, "exec"), namespace)
        else:
            shell = ["bash", "-e", "-o", "pipefail", "-c", code]
            status = subprocess.run(shell, stdin=subprocess.DEVNULL).returncode
            assert status == 0, f"the block at {page.name}:{line} exited with {status}"
