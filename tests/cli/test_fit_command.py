"""These tests run ``torchscale fit`` and ``report``: their output, their files and how they end."""

import errno
import io
import json
import os
import re
import shutil
import subprocess
import sys
import threading
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest

import torchscale as ts
from torchscale.cli import progress
from torchscale.cli.flags import get_config_key, get_flag
from torchscale.cli.help import EXAMPLES
from torchscale.cli.main import run
from torchscale.output import write

FIXTURE = Path(__file__).parents[1] / "fixtures" / "format-1"
QUICK = ["--order", "0", "--field-order", "0", "--no-scan", "--draws", "0"]


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    """A small table, with one row that is dropped."""
    data = ts.artificial_data(1, points=7, correction=0)
    rows = np.column_stack([data.L, data.T, data.A, data.dA])
    path = tmp_path_factory.mktemp("input") / "[red]u.dat"
    np.savetxt(path, np.vstack([rows, [8, 0, np.nan, 1]]))
    return path


@pytest.fixture
def command(capsys):
    def command(*words):
        return run([str(word) for word in words]), *capsys.readouterr()

    return command


@pytest.fixture
def fit_raises(monkeypatch):
    def fit_raises(error):
        def fail(*arguments, **options):
            raise error

        monkeypatch.setattr("torchscale.analysis.fit.fit", fail)

    return fit_raises


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(write, "draw_pictures", lambda result, progress: [])


def in_new_process(words, check):
    code = (
        f"import sys; from torchscale.cli.main import run; assert run(sys.argv[1:]) == 0; {check}"
    )
    return subprocess.run([sys.executable, "-c", code, *words], capture_output=True, text=True)


@pytest.mark.parametrize("words", [["--help"], ["--version"], ["fit", "--help"], ["example"]])
def test_quick_answers_do_not_import_torch(words):
    done = in_new_process(words, "assert 'torch' not in sys.modules")
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout


def test_a_fit_imports_nothing_that_it_does_not_need(table):
    check = "assert not {'matplotlib', 'jinja2', 'arviz', 'sympy'} & set(sys.modules)"
    done = in_new_process(["fit", str(table), *QUICK], check)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("left out 1 row") == 1


def test_the_table_goes_to_standard_output_and_the_rest_to_standard_error(command, table):
    status, out, err = command("fit", table, *QUICK, "--fix", "c2=0")
    assert status == 0
    assert "value(total error) " in out
    assert "left out" not in out
    assert "[red]u.dat: L = column 1" in err
    assert "warning (rows-dropped)" in err


@pytest.mark.versions
def test_json_is_all_that_is_printed(command, table):
    status, out, err = command("fit", table, *QUICK, "--json", "--quiet", "--optimizer", "lbfgs")
    found = json.loads(out)
    assert (status, found["points"]) == (0, 28)
    assert found["parameters"]["c1"]["value"] == pytest.approx(1.5, abs=0.02)
    assert [line.split()[0] for line in err.splitlines()] == ["warning"] * len(found["warnings"])


def test_the_example_can_be_piped_in(command, monkeypatch):
    _, text, _ = command("example")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    status, out, _ = command("fit", "-", "--fix", "c2=0", "--sizes", "16:", *QUICK, "--json")
    assert status == 0
    assert json.loads(out)["parameters"]["tc"]["value"] == pytest.approx(0.22165, abs=5e-4)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--fix c2", "takes NAME=VALUE"),
        ("--fix c2=zero", "not a finite number"),
        ("--fix c2=0 --fix c2=1", "two values"),
        ("--fix Tc=0", "Did you mean 'tc'"),
        ("--prior c1=gauss", "none of normal"),
        ("--order -1", "order must be"),
        ("--law kt", "unknown law"),
        ("--law nowhere:Law", "No module named 'nowhere'"),
        ("--law nowhere.py:Law", "no file nowhere.py"),
        ("--law json:JSONDecoder", "no subclass of ScalingLaw"),
        ("--plain --order 2", "leave out plain"),
        ("--control heat", "unknown control"),
        ("--optimizer adamm", "Did you mean 'adam"),
        ("--sizes 24:", "one size"),
        ("--t-range 1:-1", "lower end"),
        ("--device nowhere", "nowhere"),
        ("--config none.toml", "cannot read the config"),
        ("none.dat", "none.dat"),
        ("--draws few", "--draws"),
        ("--drawz 0", "--draws"),
    ],
)
@pytest.mark.versions
def test_bad_input_exits_with_2_and_one_message(command, table, words, message):
    status, out, err = command("fit", table, "--quiet", *words.split())
    assert (status, out) == (2, "")
    assert message in err
    assert err.lower().count("error:") == 1


@pytest.mark.parametrize("words", [["fit"], ["example", "none"], ["report", "none"], ["none"]])
def test_other_mistakes_exit_with_2(command, words):
    assert command(*words)[:2] == (2, "")


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (ts.AnalysisError("no maximum"), 1, "error: no maximum\n"),
        (MemoryError(), 1, "out of memory"),
        (ZeroDivisionError("oops"), 1, "unexpected ZeroDivisionError: oops"),
        (KeyboardInterrupt(), 130, ""),
    ],
)
def test_failures_have_no_traceback(command, table, fit_raises, error, status, message):
    fit_raises(error)
    found, out, err = command("fit", table, "--quiet")
    assert (found, out) == (status, "")
    assert message in err


@pytest.mark.skipif(os.name != "posix", reason="needs EPIPE")
def test_a_closed_pipe_is_quiet():
    reader, writer = os.pipe()
    os.close(reader)
    words = [sys.executable, "-m", "torchscale", "example"]
    done = subprocess.run(words, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


def test_an_unusable_out_is_found_before_the_fit(command, table, fit_raises, tmp_path):
    fit_raises(AssertionError("the fit started"))
    (tmp_path / "report.html").write_text("mine")
    for out, message in ((table / "run", "not a folder"), (tmp_path, "in the way")):
        status, _, err = command("fit", table, "--out", out)
        assert status == 2
        assert message in err


def test_out_saves_the_result_with_its_command(command, table, tmp_path, no_figures):
    status, out, _ = command("fit", table, *QUICK, "--json", "--out", tmp_path / "run")
    result = ts.Result.load(tmp_path / "run")
    assert (status, result.to_dict()) == (0, json.loads(out))
    assert result.command.startswith(f"torchscale fit '{table}' --order 0")


def test_a_full_disk_still_prints_the_result(command, table, tmp_path, no_figures, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    status, out, err = command("fit", table, *QUICK, "--out", tmp_path)
    assert (status, list(tmp_path.iterdir())) == (1, [])
    assert "value(total error)" in out
    assert "No space left on device; nothing in the folder was changed" in err


def test_report_redraws_a_saved_result(command, tmp_path, no_figures):
    folder = shutil.copytree(FIXTURE, tmp_path / "run")
    assert command("report", folder)[:2] == (0, f"{folder / 'report.html'}\n")
    assert (folder / "parameters.tex").exists()


@pytest.mark.versions
def test_the_bar_starts_no_thread_and_shows_text_as_it_is(monkeypatch):
    terminal, threads = io.StringIO(), threading.active_count()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setenv("TERM", "xterm")
    with progress.display_progress() as report:
        report("[/bold] Sampling", 0.5)
        assert threading.active_count() == threads
    assert "[/bold] Sampling" in terminal.getvalue()


def test_a_log_gets_no_progress(capsys):
    with progress.display_progress() as report:
        report("Sampling", 0.5)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.versions
def test_help_starts_with_few_options_and_ends_in_three_examples(command, name):
    status, out, _ = command(name, "--help")
    sections = dict(re.findall(r"^(\w[\w ]+):\n((?:  .*\n)+)", out, re.MULTILINE))
    first = list(sections.values())[1]
    assert status == 0 and 1 <= len(re.findall("^  -", first, re.MULTILINE)) <= 7
    assert out.endswith(sections["Examples"]) and sections["Examples"].count("\n  torchscale") == 3
    for flag in re.findall(r" (--[\w-]+)", sections["Examples"]) if name != "example" else ():
        assert f"\n  {flag} " in out


@pytest.mark.versions
def test_every_option_has_a_flag_with_its_own_text(command):
    out = " ".join(command("fit", "--help")[1].split())
    for option in fields(ts.Options):
        text = re.search(rf"^ +{option.name}: ((?:\S+ ){{3}})", ts.Options.__doc__, re.MULTILINE)
        assert text[1] in out and f" {get_flag(get_config_key(option.name))} " in out


def test_plain_is_the_three_flags(command, table):
    plain = command("fit", table, "--plain", "--draws", 0, "--json")
    assert plain[0] == 0 and plain == command("fit", table, *QUICK, "--json")


def test_verbose_prints_the_plan(command, table, monkeypatch):
    plan = property(lambda result: "The plan\nis simple", lambda result, own: None)
    monkeypatch.setattr(ts.Result, "plan", plan, raising=False)
    assert "The plan\nis simple" in command("fit", table, *QUICK, "--verbose")[1]
    assert "The plan" not in command("fit", table, *QUICK)[1]


def test_the_2d_ising_binder_ratio(command, outside_data):
    file = outside_data / "ising2d" / "ising-square-B.dat"
    _, out, _ = command("fit", file, *QUICK, "--json")
    assert json.loads(out)["parameters"]["tc"]["value"] == pytest.approx(0.4406868, abs=2e-5)


def test_a_second_variable_is_inspected_and_fitted(command, tmp_path):
    grid = np.meshgrid([8.0, 16, 32], np.linspace(0.9, 1.1, 5), [0.02, 0.05, 0.1])
    L, T, h = (axis.ravel() for axis in grid)
    A = np.random.default_rng(0).normal(np.tanh((T - 1) * L / 4) / (1 + h * L**1.5 / 20), 1e-3)
    path = tmp_path / "field.dat"
    np.savetxt(path, np.column_stack([L, T, h, A, 0 * A + 1e-3]), header="L T field A dA")
    status, out, _ = command("inspect", path, "--columns", "h=field", "--plot", tmp_path / "a.png")
    assert status == 0 and "0.02 to 0.1" in out and "h=field" in out
    status, out, _ = command("fit", path, "--columns=h=field", "--fix=c2=0", "--json", *QUICK)
    ch = json.loads(out)["parameters"]["ch"]
    assert status == 0 and ch["value"] == pytest.approx(1.5, abs=3 * ch["sd"])
