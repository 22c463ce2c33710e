"""Remote paths, against moto's S3 on loopback."""

import json

import pytest
import s3fs
from moto.server import ThreadedMotoServer
from studies import assert_processes_give_the_pooled_fits
from support import TRIAL, assert_same, refused, run_dlong, settings

import dlong


@pytest.fixture(scope="module")
def options():
    server = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    options = {"endpoint_url": f"http://127.0.0.1:{server.get_host_and_port()[1]}", "key": "dummy", "secret": "dummy"}
    options["client_kwargs"] = {"region_name": "us-east-1"}
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        s3fs.S3FileSystem(**options).call_s3("create_bucket", Bucket="bucket")
        yield options
    server.stop()


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_files_and_a_store(trial, options, suffix):
    for k in range(3):
        getattr(trial.iloc[k::3], f"to_{suffix}")(
            f"s3://bucket/{suffix}/{k}.{suffix}", index=False, storage_options=options
        )
    expected, store = dlong.lmm(TRIAL, trial), f"s3://bucket/{suffix}.zarr"
    with settings(partition_size="6kB"):
        for overwrite in (False, True):
            dlong.ingest(f"s3://bucket/{suffix}", store, "id", overwrite=overwrite, storage_options=options)
    with settings(partition_size="2kB"):
        for path in (f"s3://bucket/{suffix}/*.{suffix}", store):
            assert_same(expected, dlong.lmm(TRIAL, path, storage_options=options))
    assert len(expected.random_effects(store, storage_options=options)) == 80


@pytest.mark.parametrize("name", ["simulated", "simulated.parquet"])
def test_simulated_output(options, name):
    dlong.simulate.wiser_normal.write(f"s3://bucket/{name}", 100, storage_options=options)
    assert dlong.lmm("y ~ x1 + (1 | id)", f"s3://bucket/{name}", storage_options=options).n_obs == 1000
    assert not [path for path in s3fs.S3FileSystem(**options).find("bucket") if "partial" in path]


def test_the_command_on_workers(trial, options, tmp_path):
    trial.to_parquet("s3://bucket/trial.parquet", row_group_size=70, storage_options=options)
    flags = ["--storage-options", json.dumps(options), "--workers", 1, "--partition-size", "4kB"]
    result = run_dlong("lmm", "s3://bucket/trial.parquet", TRIAL, *flags, "--out", tmp_path / "fit.json")
    assert result.returncode == 0, result.stderr
    assert_same(dlong.lmm(TRIAL, trial), dlong.load(tmp_path / "fit.json"))
    assert "dummy" not in (tmp_path / "fit.json").read_text()


def test_a_missing_object_is_named(options):
    with refused("s3://bucket/absent.csv"):
        dlong.lmm(TRIAL, "s3://bucket/absent.csv", storage_options=options)


def test_three_site_processes_over_s3(options, tmp_path):
    assert_processes_give_the_pooled_fits(
        tmp_path, "--mailbox", "s3://bucket/box", "--storage-options", json.dumps(options), models=["lmm"]
    )
    assert not (tmp_path / "mailbox").exists()
    assert len(s3fs.S3FileSystem(**options).glob("bucket/box/*.reply-c.json")) > 3
