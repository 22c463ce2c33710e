"""The package works when it is installed outside the checkout. Its dependencies are those of this environment."""

import os
import subprocess

import pytest
from support import SLEEP, run_python

PIP = ("-m", "pip", "--disable-pip-version-check")
OFFLINE = ("--no-deps", "--no-build-isolation", "--no-index")


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_the_command_and_the_library_when_installed(root, tmp_path, origin):
    if origin == "wheel":
        built = run_python("-m", "build", "--no-isolation", "--outdir", tmp_path, root)  # by way of the sdist
        assert built.returncode == 0, built.stdout
        (source,) = tmp_path.glob("dask_dlong-*.whl")
    elif (root / ".git").exists():
        source = f"git+{root.as_uri()}"
    else:
        pytest.skip("this copy is not a git repository")
    installed = run_python(*PIP, "install", *OFFLINE, "--target", tmp_path / "site", source)
    assert installed.returncode == 0, installed.stderr

    options, data = (
        {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path / "site")}},
        root / "examples/sleepstudy.csv",
    )
    script = f"import dlong; print(dlong.__file__); print(dlong.lmm({SLEEP!r}, {str(data)!r}))"
    place, _, table = run_python("-c", script, **options).stdout.partition("\n")
    assert place == str(tmp_path / "site/dlong/__init__.py")
    assert "251.41" in table
    assert subprocess.check_output([tmp_path / "site/bin/dlong", "lmm", data, SLEEP], text=True, **options) == table
    assert (tmp_path / "site/dlong/py.typed").exists()
