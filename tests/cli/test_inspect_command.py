"""These tests run ``torchscale inspect``, and try the flags that its errors suggest."""

import contextlib
import io
import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from typer.main import get_command

from torchscale.cli.exits import exit_status
from torchscale.cli.main import app

COMMAND = get_command(app)  # building it takes longer than reading a file
INPUTS = Path(__file__).parents[1] / "data" / "inputs"
FLAG = r"--(?:columns|where|block-sizes|name-pattern) (?:'[^']*'|[\w.]+[=,]\S+)"


def inspect(*words):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = exit_status(lambda: COMMAND(["inspect", *map(str, words)]))
    return status, out.getvalue(), err.getvalue()


def test_it_shows_roles_sizes_ranges_and_dropped_rows():
    status, out, _ = inspect(
        INPUTS / "duplicated-rows.dat", "--sizes", "9:", "--fix", "c2=0", "--no-scan"
    )
    assert status == 0
    assert "T = column 2 ('p')" in out and "dropped 66 duplicate rows" in out
    assert "33 points from 132 rows: L = 9, 13, 17; p from 0.09 to 0.11" in out
    assert re.search(r"\n17 +11 +0.09 to 0.11 +0.1311 to 0.27705 ", out)


def test_json_and_a_config(tmp_path):
    config = tmp_path / "fit.toml"
    path = (INPUTS / "unlabelled-blocks.dat").as_posix()
    config.write_text(f'files = "{path}"\nblock_sizes = [8, 16, 32, 64]\ndraws = 0')
    found = json.loads(inspect("--config", config, "--json")[1])
    assert (found["points"], found["sizes"], found["t_range"]) == (
        60,
        [8, 16, 32, 64],
        [0.34, 0.46],
    )


@pytest.mark.parametrize(
    "words",
    [
        ["three-header-rows.csv", "--columns", "A=cross", "--where", "r=0.1", "--sizes", "12:"],
        ["t-in-file-name", "--average"],
        ["unlabelled-blocks.dat", "--block-sizes", "8,16,32,64"],
        ["sizes_listed_in_comment.dat"],
    ],
)
def test_the_printed_flags_and_config_read_the_same_with_no_guess(words, tmp_path):
    path, *flags = INPUTS / words[0], *words[1:]
    first = json.loads(inspect(path, *flags, "--json")[1])
    assert f"no guess: {first['flags']}\n" in inspect(path, *flags)[1]
    (tmp_path / "read.toml").write_text(inspect(path, *flags, "--toml")[1])
    for again in ([path, *shlex.split(first["flags"])], ["--config", tmp_path / "read.toml"]):
        assert json.loads(inspect(*again, "--json")[1])["curves"] == first["curves"]
        decisions = re.findall(
            r"\n  (?:L|T|A|separator|decimal|header) .*: (.*)", inspect(*again)[1]
        )
        assert set(decisions) == {"given"}


def test_one_size_is_shown_though_it_cannot_be_fitted():
    status, out, err = inspect(INPUTS / "counts.jsonl", "--where", "d=5")
    assert status == 0 and "9 points" in out and "one size" in err


def test_the_plot(tmp_path):
    status, _, err = inspect(INPUTS / "zero-errors-saturated.dat", "--plot", tmp_path / "a.png")
    assert status == 0 and "zero-errors" in err
    assert imread(tmp_path / "a.png").std() > 0.05
    assert inspect(INPUTS / "counts.jsonl", "--plot", tmp_path / "a.doc")[0] == 2
    assert inspect(INPUTS / "counts.jsonl", "--plot", tmp_path / "absent" / "a.png")[0] == 2


def test_it_needs_no_torch():
    code = "import sys; from torchscale.cli.main import run; run(sys.argv[1:]); print(*sys.modules)"
    command = [sys.executable, "-c", code, "inspect", str(INPUTS / "carlo-results.json")]
    out = subprocess.check_output([*command, "--columns", "A=Energy"], text=True)
    assert "28 points" in out and {"torch", "matplotlib"}.isdisjoint(out.split())


def confusing_files(seed, folder):
    """Tables whose columns have any order and misleading names, and some flags to go with them."""
    random = np.random.default_rng(seed)
    L, T, g = (a.ravel() for a in np.meshgrid([8, 16, 32], [0.1, 0.2, 0.3, 0.4], [1, 2]))
    A = np.tanh(L * (T - 0.25)) + g + random.normal(0, 0.01, 24)
    pool = {
        "L|size|N|w|d": L,
        "N|n|Ly": L**2,
        "T|beta|x|p|my t": T,
        "h|K|g|model|foo": g,
        "A|m|U|level|a,b": A,
        "dA|err|std|Fehler": 0.01 + 0 * A,
        "E|chi|m|mean": A**2,
        "dE|err|sem": 0.02 + A / 1e3,
        "shots|trials": 100 + 0 * L,
        "errors|failures": (20 * np.abs(A)).round(),
    }
    kept = [key for key in random.permutation(list(pool)) if random.random() < 0.75]
    names = [random.choice(key.split("|")) for key in kept]
    header = ";".join(names) + "\n" if random.random() < 0.8 else ""
    for part in np.array_split(np.argsort(g, kind="stable"), random.integers(1, 3)):
        text = "".join(";".join(f"{pool[key][i]:g}" for key in kept) + "\n" for i in part)
        (folder / f"part {part[0]}.csv").write_text(header + text)
    flags = [f"--columns={role}={random.integers(len(kept)) + 1}" for role in ("L", "T", "A", "dA")]
    return [folder, *(flag for flag in flags if random.random() < 0.1)]


def test_every_suggested_flag_works(tmp_path):
    tried = 0
    for seed in range(50):
        (tmp_path / str(seed)).mkdir()
        words = confusing_files(seed, tmp_path / str(seed))
        status, _, message = inspect(*words)
        assert status in (0, 2), message
        for flags in re.findall(rf"{FLAG}(?: {FLAG})*", message) if status else ():
            status, _, err = inspect(*words, *shlex.split(flags))
            assert status == 0 and "not enough" not in err, (message, flags)
            tried += 1
    assert tried > 40


@pytest.mark.parametrize(
    "name", ["three-header-rows.csv", "moments-only.dat", "carlo-results.json"]
)
def test_no_flag_is_suggested_when_none_would_help(name):
    status, _, message = inspect(INPUTS / name, "--sizes", "1000:")
    assert status == 2 and not re.search(FLAG, message) and "no rows are left" in message
