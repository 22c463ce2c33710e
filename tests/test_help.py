"""Every public name has help: its arguments, what it returns, an example that runs, and an estimator's papers."""

import contextlib
import doctest
import inspect
import re
import shlex
import shutil
import sys
import threading
import warnings
from pathlib import Path

import pandas as pd
import pytest
from studies import Trial, command

import dlong
from dlong import registry

ROOT = Path(__file__).parent.parent
ESTIMATORS = [*registry.MODELS, "blb", "bootstrap"]
#: For a site's own use.
INTERNAL = {"dlong.DlongError.sharing"}
#: Examples that draw, and so need the extra `plot`.
DRAWING = re.compile(r">>> .*(\.plot\b|dlong\.report)")


def inherited(own):
    """Its public bases, with all of theirs."""
    public = {*dlong.__all__, *dlong.simulate.__all__}
    return {further for base in own.__mro__[1:] if base.__name__ in public for further in base.__mro__}


def members(path, own):
    """It, and what it offers. What a class takes from a public base is left to that base."""
    yield path, own
    if inspect.ismodule(own):
        for name in own.__all__:
            if inspect.isclass(member := getattr(own, name)) or inspect.isfunction(member):
                yield from members(f"{path}.{name}", member)
    elif inspect.isclass(own):
        bases = [base for base in own.__mro__ if base.__module__.startswith("dlong") and base not in inherited(own)]
        for name, member in {name: member for base in bases[::-1] for name, member in vars(base).items()}.items():
            if (name[0] != "_" or name == "__call__") and (inspect.isfunction(member) or isinstance(member, property)):
                yield f"{path}.{name}", member


NAMES = [name for name in dlong.__all__ if name != "__version__"]
PUBLIC = {k: own for name in NAMES for k, own in members(f"dlong.{name}", getattr(dlong, name)) if k not in INTERNAL}
FUNCTIONS = [name for name, own in PUBLIC.items() if inspect.isfunction(own)]
CLASSES = [name for name, own in PUBLIC.items() if inspect.isclass(own)]


def help_of(name):
    """Its own, and not one that it inherits."""
    return inspect.cleandoc(PUBLIC[name].__doc__ or "")


def section(name, title):
    found = re.search(rf"(?m)^{title}:\n((?:    .*\n?|\n)+)", help_of(name))
    return found[1] if found else ""


def entries(name, title):
    found = re.findall(r"(?m)^    \**(\w+)(?: \(\w+\))?: (.*(?:\n        .*)*)", section(name, title))
    return {entry: " ".join(text.split()) for entry, text in found}


def is_sentence(text):
    return len(text.split()) >= 4 and text.endswith(".")


def test_methods_and_what_the_modules_export_count_as_public():
    some = ["Fit.tidy", "Fit.aic", "QifFit.goodness_of_fit", "plot.trajectories", "simulate.Scenario.__call__"]
    assert {f"dlong.{name}" for name in [*some, *ESTIMATORS]} <= PUBLIC.keys()


@pytest.mark.parametrize("name", PUBLIC)
def test_help_begins_with_a_summary(name):
    assert is_sentence(help_of(name).partition("\n")[0])


@pytest.mark.parametrize("name", [*FUNCTIONS, "dlong.Study", "dlong.StudyWaiting"])
def test_each_argument_is_explained_in_order(name):
    explained = entries(name, "Args")
    assert list(explained) == [own for own in inspect.signature(PUBLIC[name]).parameters if own != "self"]
    assert [own for own, text in explained.items() if not is_sentence(text)] == []


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_result_is_explained(name):
    assert bool(section(name, "Returns")) == (inspect.signature(PUBLIC[name]).return_annotation != "None")


@pytest.mark.parametrize("name", CLASSES)
def test_each_field_is_explained(name):
    own = PUBLIC[name]
    taken = {field for base in inherited(own) for field in getattr(base, "__dataclass_fields__", ())}
    fields = [field for field in getattr(own, "__dataclass_fields__", ()) if field[0] != "_" and field not in taken]
    assert list(entries(name, "Attributes")) == fields


def test_each_scenario_is_explained():
    scenarios = {name for name in dlong.simulate.__all__ if f"dlong.simulate.{name}" not in PUBLIC}
    assert entries("dlong.simulate", "Attributes").keys() == scenarios


@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_estimator_cites_papers_that_the_manual_cites(name):
    manual = " ".join(" ".join(page.read_text() for page in ROOT.glob("docs/*.md")).split())
    papers = [" ".join(own.split()) for own in section(f"dlong.{name}", "References").split("    - ")[1:]]
    assert papers
    assert [paper for paper in papers if paper not in manual] == []


@contextlib.contextmanager
def setting(folder, text):
    """The example files, and the study that an example's first words describe."""
    shutil.copytree(ROOT / "examples", folder / "examples")
    text = " ".join(text.split())
    for words in re.findall(r"After `dlong (.*?)`", text):
        assert command(*shlex.split(words)).exit_code == 0
    if "while each site runs" not in text:
        yield
        return
    table, done = pd.read_csv(folder / "examples/pbc.csv"), threading.Event()
    trial = Trial(folder / "trial", {"a": table[table["id"] % 2 == 1], "b": table[table["id"] % 2 == 0]})

    def serve():
        while not done.wait(0.05):
            trial.serve()

    (sites := threading.Thread(target=serve)).start()
    try:
        yield
    finally:
        done.set()
        sites.join()


@pytest.mark.parametrize("name", [name for name in PUBLIC if name in FUNCTIONS + CLASSES or ">>>" in help_of(name)])
def test_the_example_prints_what_is_shown_without_a_warning(name, tmp_path, monkeypatch):
    text, report = section(name, "Examples"), []
    if DRAWING.search(text):
        pytest.importorskip("matplotlib", reason="the example needs the extra `plot`")
    example = doctest.DocTestParser().get_doctest(text, {"dlong": dlong}, name, None, 0)
    assert example.examples
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(dlong.Study.__init__.__kwdefaults__, "timeout", 300)  # so that a failed site hangs nothing
    with setting(tmp_path, text), warnings.catch_warnings():
        result = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE).run(
            example, out=report.append
        )
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
    assert not result.failed, "".join(report)
