"""Real processes and real clusters, on loopback."""

import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
import xarray as xr
from distributed import LocalCluster
from helpers import SMALL

import cvxpsd

GATES = 128 * 7 + 5  # seven chunks and a part
COMMAND = ["estimate", "iq.npy", "--radar", "site.toml", "-o", "out.zarr"]


@pytest.fixture(scope="module")
def unbroken():
    iq = cvxpsd.simulate(SMALL, 64, gates=GATES)[0].astype(np.complex64)
    iq[200] = np.nan
    with pytest.warns(UserWarning, match="1 of"):
        return iq, cvxpsd.estimate(iq, SMALL, workers=1)


@pytest.fixture
def expected(unbroken, run):
    np.save("iq.npy", unbroken[0])
    Path("site.toml").write_text(SMALL.to_toml())
    return unbroken[1]


def start(*flags, **options):
    command = [sys.executable, "-m", "cvxpsd", *COMMAND, *flags]
    return psutil.Popen(command, stderr=subprocess.PIPE, text=True, **options)


def finished(store="out.zarr.partial"):
    """When each finished chunk's spectra were written."""
    done = [path.name for path in Path(store, "status/c").glob("*") if path.name.isdigit()]
    return {
        name: Path(store, "psd/c", name, "0/0").stat().st_mtime_ns
        for name in done
        if Path(store, "psd/c", name, "0/0").exists()
    }


def wait_for_a_chunk(process):
    deadline = time.monotonic() + 180
    while not finished():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.02)


def assert_whole(expected):
    """Some builds of BLAS round a gate differently in a batch of another size."""
    stored = xr.load_dataset("out.zarr", engine="zarr", consolidated=False)
    xr.testing.assert_allclose(stored, expected, rtol=1e-8, atol=1e-12)
    assert sorted(path.name for path in Path().iterdir()) == ["iq.npy", "out.zarr", "site.toml"]


@pytest.mark.parametrize("blow", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_run_resumes(run, expected, blow):
    process = start(
        "--workers",
        "1",
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    wait_for_a_chunk(process)
    workers = process.children(recursive=True)
    process.send_signal(blow)
    error = process.communicate(timeout=60)[1]  # which also waits for the workers to go
    assert process.returncode != 0
    assert blow == signal.SIGKILL or ("resume" in error and "Traceback" not in error)
    assert workers and not Path("out.zarr").exists()
    assert "unfinished" in run("plot", "out.zarr")[2]
    assert "differs in: method" in run(*COMMAND, "--method", "fourier")[2]

    before = finished()
    assert run(*COMMAND, "--workers", 2)[0] == 0
    assert before.items() < finished("out.zarr").items()
    assert_whole(expected)


def test_a_lost_worker_loses_nothing(run, expected):
    process = start("--workers", "2")
    wait_for_a_chunk(process)
    assert "another run" in run(*COMMAND)[2]
    max(process.children(), key=lambda child: child.memory_info().rss).kill()
    process.communicate(timeout=180)
    assert process.returncode == 0
    assert_whole(expected)


def test_a_full_disk_loses_nothing(run, expected):
    """A limit on file size fails a write part-way, as a full disk does."""
    process = start(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (150_000,) * 2))
    error = process.communicate(timeout=180)[1]
    assert process.returncode == 1 and "Traceback" not in error
    assert not Path("out.zarr").exists()
    assert run(*COMMAND)[0] == 0
    assert_whole(expected)


def test_an_existing_cluster_and_a_finished_store(run, expected):
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=2, **loopback) as cluster:
        assert run(*COMMAND, "--scheduler", cluster.scheduler_address)[0] == 0
    assert_whole(expected)

    before = finished("out.zarr")
    assert run(*COMMAND)[0] == 0
    assert "differs in: given_noise" in run(*COMMAND, "--noise", 2)[2]
    np.save("iq.npy", 2 * np.load("iq.npy"))
    assert "differs in: input" in run(*COMMAND)[2]
    assert finished("out.zarr") == before


def test_a_scheduler_without_cvxpsd_is_named_in_one_line(run, expected):
    code = (
        "import sys, time; sys.modules['cvxpsd'] = None; from distributed import LocalCluster\n"
        "c = LocalCluster(n_workers=0, host='127.0.0.1', dashboard_address='127.0.0.1:0')\n"
        "print(c.scheduler_address, flush=True); time.sleep(60)"
    )
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, text=True) as other:
        try:
            code, _, error = run(*COMMAND, "--scheduler", other.stdout.readline().strip())
        finally:
            other.kill()
    assert code == 1 and "Traceback" not in error
    assert error.splitlines()[-1].startswith("error: the Dask scheduler lacks cvxpsd")


@pytest.mark.parametrize("gates", [(), (3, 30)])
def test_any_number_of_gate_axes(run, gates):
    iq = cvxpsd.simulate(SMALL, gates=int(np.prod(gates)))[0].reshape(*gates, 16, 32)
    np.save("iq.npy", np.asfortranarray(iq))
    Path("site.toml").write_text(SMALL.to_toml())
    assert run(*COMMAND, "--method", "fourier", "--workers", 1)[0] == 0
    assert_whole(cvxpsd.estimate(iq, SMALL, "fourier"))


def test_a_foreign_folder_is_left_alone(run, expected):
    Path("out.zarr").mkdir()
    assert "not made by cvxpsd" in run(*COMMAND)[2]
    assert not list(Path("out.zarr").iterdir())
