import inspect
import io
import json
import os
import sys
import types

import pandas as pd
import pytest
from click.testing import CliRunner
from support import (
    SLEEP,
    TRIAL,
    assert_identical,
    assert_same,
    make_trial,
    run_dlong,
    run_python,
    settings,
)

import dlong
from dlong.cli import main
from dlong.engine import progress


@pytest.fixture
def command():
    return lambda *arguments: CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture
def path(trial, tmp_path):
    trial.to_csv(tmp_path / "trial.csv", index=False)
    return tmp_path / "trial.csv"


def test_help_imports_nothing_heavy():
    script = "from dlong.cli import main\nfor name in ['-h', *main.commands]: main([name, '-h'], standalone_mode=False)"
    result = run_python("-X", "importtime", "-c", script)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert result.stdout.count("Usage:") == 1 + len(main.commands)
    assert "click" in imported
    assert not imported & {"numba", "pandas", "numpy", "dask"}


@pytest.mark.parametrize(
    ("words", "options"),
    [
        (["lmm"], {}),
        (["lmm", "--no-reml", "--robust", "--weights", "weight"], {"reml": False, "robust": True, "weights": "weight"}),
        (["lmm", "--ml"], {"reml": False}),
        (["wiser", "--variance", "~ t"], {"variance": "~ t"}),
        (["wiser", "--reweightings", "6", "--start", "moments"], {"reweightings": 6, "start": "moments"}),
    ],
)
def test_commands_mirror_the_functions(command, path, tmp_path, words, options):
    expected = getattr(dlong, words[0])(TRIAL, path, **options)
    text, csv, document = (command(*words, path, TRIAL, "--format", form).stdout for form in ("text", "csv", "json"))
    assert text == f"{expected}\n"
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(csv), engine="pyarrow"), expected.tidy(), check_exact=True)
    pd.testing.assert_frame_equal(pd.DataFrame(json.loads(document)["tidy"]), expected.tidy(), check_exact=True)
    assert command(*words, path, TRIAL, "--out", tmp_path / "fit.json").exit_code == 0
    assert_identical(expected, dlong.load(tmp_path / "fit.json"))


@pytest.mark.parametrize(
    "name", ["lmm", "wiser", "mels", "nglmm", "qif", "scm", "blb", "bootstrap", "ingest", "inspect"]
)
def test_each_argument_has_an_option_with_the_same_default(command, name):
    options, shown = {own.name: own for own in main.commands[name].params}, command(name, "--help").stdout
    for own in inspect.signature(getattr(dlong, name)).parameters.values():
        if own.default not in (None, own.empty) and own.name != "skew":
            assert str(options[own.name].to_info_dict()["default"]) == str(own.default), own.name
        assert own.name in options or own.kind == own.VAR_KEYWORD
    assert all(shown.count(f"\n  {own.opts[0]} ") == 1 for own in options.values() if own.opts[0].startswith("--"))
    assert "{" not in shown


def test_a_new_users_slips_are_explained(command, path, trial, tmp_path):
    assert "DATA comes first" in command("lmm", TRIAL, path).stderr
    with pytest.raises(dlong.DlongError, match="It comes before the data"):
        dlong.lmm(trial, TRIAL)
    assert "It belongs to `wiser` and `mels`" in command("bootstrap", path, TRIAL, "--variance", "~ t").stderr
    command("study", "init", tmp_path, "--sites", "a")
    assert "Each site of a study reads" in command("lmm", tmp_path / "study.toml", TRIAL, "--na", -99).stderr


def test_any_model_takes_a_wide_table(command, root, tmp_path):
    long, formula = pd.read_csv(root / "examples/sleepstudy.csv"), "Reaction ~ Days + (Days | Subject)"
    long.pivot(index="Subject", columns="Days", values="Reaction").add_prefix("Reaction").to_csv(tmp_path / "wide.csv")
    found = command("lmm", tmp_path / "wide.csv", formula, "--wide", "Reaction", "--time", "Days")
    assert found.stdout == f"{dlong.lmm(formula, long)}\n"
    assert "--wide needs --time" in command("lmm", tmp_path / "wide.csv", formula, "--wide", "Reaction").stderr
    assert "plays no part" in command("lmm", root / "examples/sleepstudy.csv", formula, "--time", "Days").stderr


def test_saved_fits_are_compared(command, trial, tmp_path):
    fits = {
        "a": dlong.lmm(TRIAL, trial),
        "b": dlong.lmm("y ~ t + x + arm + (1 | id)", trial),
        "c": dlong.wiser(TRIAL, trial),
    }
    a, b, c = (fit.save(tmp_path / name) or tmp_path / name for name, fit in fits.items())
    expected = dlong.compare(fits["a"], fits["b"])
    assert command("compare", a, b).stdout == f"{expected}\n"
    assert json.loads(command("compare", b, a, "--format", "json").stdout)["p_value"] == expected.p_value
    assert "WiSER has no likelihood" in command("compare", a, c).stderr


def test_a_saved_fit_as_the_start(command, path, tmp_path):
    command("wiser", path, TRIAL, "--out", tmp_path / "fit.json")
    assert "in 4 rounds" in command("wiser", path, TRIAL, "--start", tmp_path / "fit.json").stdout


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["y ~ tt + (1 | id)"], "no column `tt`"),
        ([TRIAL, "--memory", "lots"], "must be a size"),
        ([TRIAL, "--memory", "4"], "too small"),
        ([TRIAL, "--workers", "1", "--scheduler", "tcp://127.0.0.1:1"], "not both"),
        ([TRIAL, "--storage-options", "anon"], "JSON object"),
        ([TRIAL, "--out", "absent/fit.json"], "does not exist"),
    ],
)
def test_a_users_error_is_a_short_message(command, path, words, message):
    result = command("lmm", path, *words)
    assert (result.exit_code != 0, result.stdout) == (True, "")
    assert message in result.stderr
    assert len(result.stderr.splitlines()) <= 4


def test_the_fit_is_never_saved_over_the_data(command, path):
    before = path.read_bytes()
    assert "That is the data file" in command("lmm", path, TRIAL, "--out", path).stderr
    assert path.read_bytes() == before


def test_a_fit_that_did_not_converge_prints_its_table_and_fails(command, path):
    result = command("lmm", path, "y ~ factor(id) + (1 | id)")
    assert result.exit_code == 3
    assert "NOT CONVERGED" in result.stdout
    assert result.stderr.startswith("Warning: The fit did not converge")


def test_simulate_ingest_and_fit(command, tmp_path):
    assert "Formula: y ~" in command("simulate", "wiser-normal", tmp_path / "a.csv", "--subjects", 50).stdout
    stored = command("ingest", tmp_path / "a.csv", tmp_path / "s", "--subject", "id", "--columns", "y, x1")
    assert stored.stdout == "Stored 500 rows of 50 subjects.\n"
    assert "50 subjects, 500 rows" in command("lmm", tmp_path / "s", "y ~ x1 + (1 | id)").stdout


def test_a_bare_script_opens_no_port_and_prints_nothing(root):
    script = f"""
import sys
sys.addaudithook(lambda event, arguments: event in ("socket.bind", "socket.connect") and print(event))
import dlong
dlong.lmm({SLEEP!r}, {str(root / "examples/sleepstudy.csv")!r})
print("distributed" in sys.modules)
"""
    result = run_python("-c", script)
    assert (result.returncode, result.stdout) == (0, "False\n")


def on_two_workers(cache, *words):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache), "XDG_CACHE_HOME": str(cache)}
    result = run_dlong(*words, "--workers", 2, "--partition-size", "2kB", env=environment)
    assert result.returncode == 0, result.stderr
    link, *others = result.stderr.splitlines()
    assert link.startswith("Dashboard: http://127.0.0.1:")
    assert all("compiling kernels" in line for line in others), others
    return result


def test_two_workers_start_together_on_an_empty_cache(path, tmp_path):
    result = on_two_workers(tmp_path / "cache", "lmm", path, TRIAL, "--out", tmp_path / "fit.json")
    assert "Later runs will find them cached" in result.stderr
    assert_same(dlong.lmm(TRIAL, path), dlong.load(tmp_path / "fit.json"))


def test_two_workers_start_together_on_an_unwritable_cache(trial, path):
    trial.to_csv(path, quoting=1)  # whose ids, as text, need a kernel that is quick to compile
    result = on_two_workers(path / "below a file", "inspect", path, "--subject", "id")
    assert "Set NUMBA_CACHE_DIR" in result.stderr
    assert result.stdout == f"{dlong.inspect(path, 'id')}\n"


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "wanted", "patience", "shown"),
    [
        (Terminal, True, 0, True),
        (io.StringIO, True, 0, False),
        (Terminal, False, 0, False),
        (Terminal, True, 999, False),
    ],
)
def test_the_bar_is_for_long_work_on_a_terminal(monkeypatch, stream, wanted, patience, shown):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "PATIENCE", patience)
    monkeypatch.setattr(sys, "stderr", stream())
    with settings(progress=wanted, partition_size="4kB"):
        dlong.lmm(TRIAL, make_trial())
    assert ("lmm: round" in sys.stderr.getvalue()) == shown


def test_the_bar_in_a_notebook(monkeypatch, trial):
    shown = []
    handle = types.SimpleNamespace(update=lambda bundle, raw: shown.append(bundle))
    display = types.SimpleNamespace(display=lambda *_, **__: handle)
    shell = types.SimpleNamespace(kernel=None)
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell, display=display))
    monkeypatch.setattr(progress, "PATIENCE", 0)
    dlong.lmm(TRIAL, trial)
    assert "<progress" in shown[0]["text/html"]
    assert shown[-1] == {"text/plain": ""}


@pytest.mark.parametrize(
    ("words", "options"),
    [
        (["blb", "--ml", "--subsets", "5", "--subset-size", "60"], {"reml": False, "subsets": 5, "subset_size": 60}),
        (["blb", "--center", "subsets", "--tolerance", "0.2"], {"center": "subsets", "tolerance": 0.2}),
        (["bootstrap", "--parametric", "--seed", "3"], {"parametric": True, "seed": 3}),
        (["bootstrap", "--model", "wiser", "--variance", "~ t"], {"model": "wiser", "variance": "~ t"}),
    ],
)
def test_resampling_commands_mirror_the_functions(command, path, tmp_path, words, options):
    outputs = ["--format", "json", "--out", tmp_path / "fit.json", "--replicates-out", tmp_path / "each.csv"]
    result = command(words[0], path, TRIAL, *words[1:], "--replicates", 30, *outputs)
    expected = getattr(dlong, words[0])(TRIAL, path, replicates=30, **options)
    assert_identical(dlong.load(tmp_path / "fit.json"), expected)
    printed = json.loads(result.stdout)
    assert (printed["n_subsets"], printed["n_failed"]) == (expected.n_subsets, 0)
    assert [row["width"] for row in printed["monte_carlo_error"]] == expected.monte_carlo_error()["width"].tolist()
    written = pd.read_csv(tmp_path / "each.csv", converters={"estimate": float})
    assert list(written) == ["subset", "replicate", "component", "term", "estimate"]
    assert written["estimate"].equals(pd.Series(expected.replicates().to_numpy().ravel()))


def test_an_option_of_another_model_is_refused(command, path):
    result = command("blb", path, TRIAL, "--variance", "~ t")
    assert (result.exit_code, "`lmm` has no option `variance`" in result.stderr) == (1, True)
