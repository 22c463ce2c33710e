"""Compose and Kubernetes, with their containers' commands as plain processes on loopback; and a cluster behind TLS."""

import contextlib
import datetime
import http.client
import os
import re
import runpy
import shlex
import socket
import subprocess
import sys
from pathlib import Path

import distributed
import pandas as pd
import psutil
import pytest
import yaml
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from studies import command
from support import TRIAL, assert_same, make_trial, not_on_windows, run_python, wait_until

import dlong
from dlong.cli import cluster as cluster_options

ROOT = Path(__file__).parent.parent
SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
LINUX_COMMANDS = not_on_windows("the commands of a Linux container need a POSIX system")


def free_ports(count):
    with contextlib.ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


def interpolated(text, variables):
    """As Compose does it."""
    return re.sub(r"\$\$|\$\{(\w+):[-?]([^}]*)}", lambda found: variables.get(found[1], found[2] or "$"), text)


@contextlib.contextmanager
def service(name, folder, **variables):
    """In a folder of its own, in which each volume is a link."""
    own, variables = SERVICES[name], {"BIND": "127.0.0.1", "SCHEDULER": "127.0.0.1", **variables}
    (home := folder / name).mkdir()
    for volume, _, place in (text.partition(":/srv/dlong/") for text in own.get("volumes", [])):
        (folder / "volumes" / volume).mkdir(parents=True, exist_ok=True)
        (home / place).symlink_to(folder / "volumes" / volume)
    if isinstance(words := own["command"], str):
        words = shlex.split(words)
    words = [interpolated(word, variables) for word in words]
    environment = {key: interpolated(value, variables) for key, value in own.get("environment", {}).items()}
    environment |= {f"JUPYTER_{kind}_DIR": str(home / ".jupyter") for kind in ("CONFIG", "DATA", "RUNTIME")}
    words += ["--allow-root"] * (name == "jupyter" and os.geteuid() == 0)
    with container(words, home, environment) as process:
        yield process


@contextlib.contextmanager
def container(words, home, environment):
    """A process whose PATH holds this environment's commands, and beside them only the system's own."""
    assert not any("0.0.0.0" in word for word in words)
    environment = os.environ | environment | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.defpath}"}
    with subprocess.Popen(words, cwd=home, env=environment, stdin=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            with contextlib.suppress(psutil.NoSuchProcess):
                for member in [parent := psutil.Process(process.pid), *parent.children(recursive=True)]:
                    member.kill()


def status_of(port, path):
    with contextlib.suppress(OSError), contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, 30)) as server:
        server.request("GET", path)
        return server.getresponse().status


def test_the_file_meets_the_compose_specification():
    result = run_python(
        "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec", ROOT / "docker-compose.yml"
    )
    assert result.returncode == 0, result.stdout


def test_one_service_builds_the_image_and_none_pulls_it():
    (builder,) = [own for own in SERVICES.values() if "build" in own]
    assert "profiles" not in builder
    assert {(own["image"], own["pull_policy"]) for own in SERVICES.values()} == {("dlong", "never")}


def test_ports_are_on_loopback_and_sites_share_no_rows():
    ports = [port for own in SERVICES.values() for port in own.get("ports", [])]
    assert [interpolated(port, {}) for port in ports] == ["127.0.0.1:8787:8787", "127.0.0.1:8888:8888"]
    for site in ("site-a", "site-b", "site-c"):
        assert [name for name, own in SERVICES.items() if f"{site}:/srv/dlong/data" in own.get("volumes", [])] == [site]
    assert re.findall(r"(?m)^USER (.*)", (ROOT / "deploy/Dockerfile").read_text()) == ["dlong"]


@LINUX_COMMANDS
def test_the_services_run_a_fit_on_their_cluster(tmp_path):
    scheduler, dashboard, jupyter = free_ports(3)
    ports = {"SCHEDULER_PORT": scheduler, "DASHBOARD_PORT": dashboard, "JUPYTER_PORT": jupyter}
    variables = {"JUPYTER_TOKEN": "dummy", **{name: str(port) for name, port in ports.items()}}
    expected = dlong.lmm(TRIAL, table := make_trial())
    with contextlib.ExitStack() as stack:
        for name in ("scheduler", "worker", "jupyter"):
            stack.enter_context(service(name, tmp_path, **variables))
        table.to_parquet(path := tmp_path / "volumes/data/a.parquet")
        wait_until(lambda: status_of(dashboard, "/health") == 200)
        result = command(
            "lmm", path, TRIAL, "--scheduler", f"tcp://127.0.0.1:{scheduler}", "--out", tmp_path / "a.json"
        )
        assert f"Dashboard: http://127.0.0.1:{dashboard}/status\n" in result.stderr
        assert_same(expected, dlong.load(tmp_path / "a.json"))
        wait_until(lambda: status_of(jupyter, "/api/contents/data?token=dummy") == 200)
        assert status_of(jupyter, "/api/contents/data") == 403


@LINUX_COMMANDS
def test_the_services_run_a_study(tmp_path):
    scenario = dlong.simulate.wiser_normal
    tables = [scenario(300, seed=seed).compute().eval(f"id = id + {1000 * seed}") for seed in (1, 2, 3)]
    expected = dlong.lmm(scenario.formula, pd.concat(tables))
    with contextlib.ExitStack() as stack:
        assert stack.enter_context(service("study", tmp_path)).wait(120) == 0
        for name in ("site-a", "site-b", "site-c"):
            stack.enter_context(service(name, tmp_path))
        assert_same(
            expected, dlong.lmm(scenario.formula, dlong.Study(tmp_path / "volumes/study/study.toml", timeout=120))
        )


@LINUX_COMMANDS
def test_the_kubernetes_example_fits_on_the_commands_of_its_specification(tmp_path, monkeypatch, capsys):
    """dask-kubernetes generates the specification. In place of the operator, this starts each kind of pod once."""
    operator, (port, dashboard) = pytest.importorskip("dask_kubernetes.operator"), free_ports(2)
    address, real_wait = f"tcp://127.0.0.1:{port}", distributed.Client.wait_for_workers

    @contextlib.contextmanager
    def pods(custom_cluster_spec):
        scheduler, worker = (
            custom_cluster_spec["spec"][kind]["spec"]["containers"][0] for kind in ("scheduler", "worker")
        )
        assert scheduler["image"] == worker["image"] == "image"
        assert custom_cluster_spec["spec"]["worker"]["replicas"] == 4
        here = {"0.0.0.0": "127.0.0.1", "8788": "127.0.0.1:0", "$(DASK_WORKER_NAME)": "worker"}
        first, second = ([here.get(word, word) for word in own["args"]] for own in (scheduler, worker))
        with (
            container([*first, "--port", str(port), "--dashboard-address", f"127.0.0.1:{dashboard}"], tmp_path, {}),
            container([*second, "--host", "127.0.0.1"], tmp_path, {"DASK_SCHEDULER_ADDRESS": address}),
        ):
            wait_until(lambda: status_of(dashboard, scheduler["readinessProbe"]["httpGet"]["path"]) == 200)
            yield address

    (table := make_trial()).to_parquet(tmp_path / "a.parquet")
    expected = dlong.lmm(TRIAL, table)
    monkeypatch.setattr(operator, "KubeCluster", pods)
    monkeypatch.setattr(distributed.Client, "wait_for_workers", lambda client, _: real_wait(client, 1, timeout=120))
    monkeypatch.setattr(sys, "argv", ["kube.py", "image", str(tmp_path / "a.parquet"), TRIAL])
    runpy.run_path(ROOT / "deploy/kube.py")
    assert capsys.readouterr().out == f"{expected}\n"


def certificate(path, name, issuer=None):
    """A file with a new certificate and its key. Without an issuer it is an authority's."""
    key, subject = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string(f"CN={name}")
    (issuer_name, issuer_key), now = issuer or (subject, key), datetime.datetime.now(datetime.UTC)
    day = datetime.timedelta(1)
    builder = x509.CertificateBuilder(
        issuer_name, subject, key.public_key(), x509.random_serial_number(), now - day, now + day
    )
    signed = builder.add_extension(x509.BasicConstraints(issuer is None, None), True).sign(issuer_key, hashes.SHA256())
    pem = serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    path.write_bytes(signed.public_bytes(pem) + secret)
    return subject, key


def test_the_command_on_a_cluster_behind_tls(tmp_path, monkeypatch):
    authority, member, stranger = (tmp_path / f"{name}.pem" for name in ("authority", "member", "stranger"))
    certificate(member, "member", certificate(authority, "authority"))
    certificate(stranger, "stranger")
    files = {f"tls_{role}_cert": str(member) for role in ("scheduler", "worker", "client")}
    security = distributed.Security(require_encryption=True, tls_ca_file=str(authority), **files)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    (table := make_trial()).to_parquet(tmp_path / "a.parquet")
    with distributed.LocalCluster(1, 1, processes=False, protocol="tls://", security=security, **local) as cluster:
        words = ("lmm", tmp_path / "a.parquet", TRIAL, "--scheduler", cluster.scheduler_address)
        assert (
            command(*words, "--tls-ca-file", authority, "--tls-cert", member).stdout == f"{dlong.lmm(TRIAL, table)}\n"
        )
        monkeypatch.setattr(cluster_options, "_CONNECT_SECONDS", 0.5)
        for wrong in (
            [],
            *(["--tls-ca-file", a, "--tls-cert", b] for a, b in ((authority, stranger), (stranger, member))),
        ):
            result = command(*words, *wrong)
            assert (result.exit_code, "--tls-cert" in result.stderr) == (1, True)
    assert command(*words, "--tls-cert", member).exit_code == 2
    assert dlong.lmm(TRIAL, table).converged  # on threads again
