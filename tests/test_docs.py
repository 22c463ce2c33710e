"""The manual's examples run, and its links and its list of public names hold."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest
from studies import command
from support import run_python

import dlong
from dlong.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


def test_the_readme_runs_as_a_bare_script(tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    (tmp_path / "example.py").write_text(examples(PAGES[0]))
    result = run_python("example.py", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert "Warning" not in result.stderr


@pytest.mark.parametrize("page", [page for page in PAGES[1:] if examples(page)], ids=lambda page: page.name)
def test_examples_run_without_a_warning(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "example.py").write_text(examples(page))
    assert len(runpy.run_path("example.py", {"dlong": dlong}).keys() & {"fit", "fits"}) > 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_run_or_at_least_have_these_options(page, tmp_path, monkeypatch):
    """Most name files, sites or servers that are the reader's own."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    for block in re.findall(r"```sh\n(.*?)```", page.read_text(), re.DOTALL):
        for line in re.findall(r"(?m)^ *dlong (.*)", block):
            words, own = shlex.split(line, comments=True), main
            for word in words:
                own = getattr(own, "commands", {}).get(word, own)
            known = {flag for option in own.params for flag in (*option.opts, *option.secondary_opts)}
            assert {word for word in words if word.startswith("--")} <= known, line
            assert "examples/" not in block or command(*words).exit_code == 0, line


def test_the_manual_builds_in_strict_mode(tmp_path):
    result = run_python("-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path, cwd=ROOT)
    assert result.returncode == 0, result.stderr


def test_the_readme_shows_what_the_demo_prints(monkeypatch):
    monkeypatch.chdir(ROOT)
    fit = dlong.wiser("Reaction ~ Days + (Days | Subject)", "examples/sleepstudy.csv", "~ Days")
    assert str(fit) in PAGES[0].read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings], (name, anchor)


def test_every_public_name_is_listed():
    reference = (ROOT / "docs/reference.md").read_text()
    assert [name for name in dlong.__all__ if f"`dlong.{name}`" not in reference] == []
    attributes = {
        *dir(dlong.ResampledFit),
        *dir(dlong.QifFit),
        *dir(dlong.ScmFit),
        *dir(dlong.ProcessFit),
        *dir(dlong.Table),
    }
    assert [name for name in attributes if name[0] != "_" and f"`{name}" not in reference] == []
