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

    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site"), "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    options, command = {"cwd": tmp_path, "env": environment}, tmp_path / "site/bin/dlong"
    script = "import dlong; [getattr(dlong, name) for name in dlong.__all__]; print(dlong.__file__)"
    assert run_python("-c", script, **options).stdout == f"{tmp_path / 'site/dlong/__init__.py'}\n"
    assert (tmp_path / "site/dlong/py.typed").exists()
    # One fit is enough, since each has to compile.
    words = ["lmm", root / "examples/sleepstudy.csv", SLEEP] if origin == "wheel" else ["--version"]
    assert ("251.41" if origin == "wheel" else "dlong") in subprocess.check_output(
        [command, *words], text=True, **options
    )
