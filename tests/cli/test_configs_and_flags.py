"""These tests check how a config and the flags are merged into the settings of a fit."""

import math
import shlex
from pathlib import Path

import pytest

from torchscale.cli import fit_command
from torchscale.cli.main import run
from torchscale.cli.settings import Settings
from torchscale.errors import InputError
from torchscale.fitting.options import Options

CONFIGS = Path(__file__).parents[2] / "configs"


@pytest.fixture
def parse(monkeypatch):
    """The settings that a command line gives, without the fit."""
    seen = []
    monkeypatch.setattr(fit_command, "run_fit", seen.append)

    def parse(*words):
        assert run(["fit", *map(str, words)]) == 0
        return seen[-1]

    return parse


@pytest.fixture
def config(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "fit.toml").write_bytes(text.encode(encoding))
        return tmp_path / "fit.toml"

    return write


def test_flags_become_keywords(parse):
    line = "- --t-range -1:1 --sizes 8: --fix c2=-0.125,c3=1 --prior 'c1=normal(1, 0.1)' --order 0"
    settings = parse(*shlex.split(line), "--no-scan", "--free", "background", "--draws", 0)
    assert settings.given["files"] == ["-"]
    assert settings.for_read == {"sizes": (8, math.inf), "t_range": (-1, 1)}
    assert settings.for_fit == {
        "order": 0,
        "fix": {"c2": "-0.125", "c3": "1"},
        "free": ["background"],
        "priors": {"c1": "normal(1, 0.1)"},
        "scan": False,
        "draws": 0,
    }


def test_flags_win_name_by_name(parse, config):
    path = config(
        'files = "a.dat"\nfield-order = 2\npaper = false\nno_scan = true\ndraws = 500\n'
        'fix = {c2 = 0, c3 = 1, tc = 2}\nstart = ["c1=2"]\ncolumns = "L=1,T=2"'
    )
    flags = "b.dat --draws 0 --scan --fix c1=1 --fix c3=2 --start c2=0.1 --columns T=3"
    given = parse("--config", path, *flags.split()).given
    assert (given["files"], given["draws"], given["scan"]) == (["b.dat"], 0, True)
    assert given["field_order"] == 2
    assert (given["fix"], given["start"]) == ({"tc": 2, "c1": "1", "c3": "2"}, {"c2": "0.1"})
    assert given["columns"] == {"L": "1", "T": "3"}


@pytest.mark.parametrize(
    ("text", "flags", "expected"),
    [
        ("order = 2\nscan = true", ["--plain"], (0, 0, False)),
        ("plain = true", ["--order", "1"], (1, 0, False)),
        ("plain = true", ["--no-plain"], ("auto", "auto", True)),
    ],
)
def test_flags_win_over_plain_and_plain_over_a_config(parse, config, text, flags, expected):
    options = Options(**parse("a.dat", "--config", config(text), *flags).for_fit)
    assert (options.order, options.field_order, options.scan) == expected


def test_paths_count_from_the_config(parse, config, tmp_path):
    path = config('files = ["L*.dat", "-"]\nout = "run"\ncovariance = "c.npy"')
    given = parse("--config", path).given
    assert given["files"] == [str(tmp_path / "L*.dat"), "-"]
    assert (given["out"], given["covariance"]) == (str(tmp_path / "run"), str(tmp_path / "c.npy"))


def test_the_recorded_command_needs_no_config(parse, config):
    path = config(
        'files = "my data.csv"\nt_range = [-0.5, inf]\nscan = false\naverage = true\n'
        'columns = {T = "1/T", A = "m abs", dA = "none"}\nwhere = {q = [3, 4]}\nfree = "a"\n'
        'name_pattern = "{L}/T{T}.txt"\nblock-sizes = [8, 11.5]\nverbose = true\n'
        '[prior]\nc1 = "normal(1, 0.1)"'
    )
    first = parse("--config", path, "--seed", 3)
    assert "config" not in shlex.split(first.command)
    again = parse(*shlex.split(first.command)[2:])
    assert again.for_read == first.for_read
    assert again.for_fit == {key: value for key, value in first.for_fit.items() if value != {}}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_config_may_come_from_windows(config, encoding):
    path = config('# für später\r\nfiles = "a.dat"\r\ndraws =\xa0"0"\r\n', encoding)
    assert Settings.of({}, path).given["draws"] == 0


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("drwas = 0", "fit.toml: unknown key 'drwas'. Did you mean 'draws'"),
        ("draws = ", "not valid TOML.*line 2"),
        ('draws = "many"', "draws must be a whole number"),
        ("order = 1.5", "order must be"),
        ("order = true", "order must be"),
        ('paper = "yes"', "true or false"),
        ("out = 3", "out must be a name"),
        ("fix = 0", "fix must be text"),
        ("sizes = 8", "takes LO:HI"),
        ("block_sizes = [8, 0]", "positive numbers"),
        ("t-range = ':1'\nt_range = ':2'", "twice"),
        ("scan = true\nno_scan = true", "either"),
    ],
)
def test_a_faulty_config_is_refused(config, text, message):
    with pytest.raises(InputError, match=message):
        Settings.of({}, config(f'files = "a.dat"\n{text}\n'))


@pytest.mark.parametrize("name", ["ising3d-binder", "ising3d-susceptibility"])
def test_each_example_has_a_config(name):
    (file,) = Settings.of({}, CONFIGS / f"{name}.toml").given["files"]
    assert Path(file).is_file()
    assert Path(file).stem == name
