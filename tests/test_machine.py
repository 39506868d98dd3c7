"""A run keeps to the limits that a container or a cluster sets, and leaves the process as it found it."""

import os
import subprocess
import sys

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import jaxcure as jc
from jaxcure import _machine
from jaxcure.runtime import Engine, one_blas_thread

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="these limits are Linux's")


@pytest.mark.parametrize("limit", ["RLIMIT_AS", "RLIMIT_DATA", "RLIMIT_RSS"])
def test_the_process_has_limits_of_its_own(limit):
    code = f"""
import resource
resource.setrlimit(resource.{limit}, (400_000_000, 400_000_000))
from jaxcure._machine import free_memory
print(free_memory())
"""
    assert 1e8 < int(subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout) < 4e8


@pytest.mark.parametrize(
    ("line", "file"), [("0::", "job/memory.max"), ("4:memory:", "memory/job/memory.limit_in_bytes")]
)
def test_a_control_group_above_ours_limits_us(tmp_path, line, file):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("1234\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "own").write_text(f"1:cpu:/other\n{line}/job/step\n")
    assert set(_machine._ControlGroups(tmp_path, tmp_path / "own").memory_limits()) == {1234}


@pytest.mark.parametrize(
    ("line", "files", "cores"),
    [
        ("0::", {"job/cpu.max": "250000 100000\n", "job/step/cpu.max": "max 100000\n"}, 3),
        ("0::", {"cpu.max": "50000 100000\n"}, 1),
        ("0::", {"cpu.max": "max 100000\n"}, 64),
        ("3:cpu,cpuacct:", {"cpu/job/cpu.cfs_quota_us": "400000\n", "cpu/job/cpu.cfs_period_us": "100000\n"}, 4),
        ("3:cpu,cpuacct:", {"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 64),
    ],
)
@pytest.mark.usefixtures("cpu_plan")
def test_there_is_a_thread_for_each_core_of_the_quota(tmp_path, monkeypatch, line, files, cores):
    for name, text in (files | {"own": f"{line}/job/step\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    groups = _machine._ControlGroups(tmp_path, tmp_path / "own")
    monkeypatch.setattr(_machine, "_ControlGroups", lambda: groups)
    monkeypatch.setattr(_machine, "_cpu_quota", _machine._cpu_quota.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    assert len(Engine().workers) == cores


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def test_blas_gets_its_threads_back_whichever_run_ends_first():
    with threadpool_limits(2, "blas"):
        first, second = one_blas_thread(), one_blas_thread()
        first.__enter__()
        second.__enter__()
        assert 1 in blas_threads()
        first.__exit__(None, None, None)
        second.__exit__(None, None, None)
        assert blas_threads() == {2}
        jc.fit_many(jc.GLM("y ~ 1"), [{"y": [1.0, 2, 4, i]} for i in range(4)], progress=False)[0].waic()
        assert blas_threads() == {2}


@pytest.mark.long
def test_the_client_of_a_cluster_starts_jax_without_reserving_a_gpus_memory():
    code = """
import os
from distributed import Client
from jax._src import xla_bridge
import jaxcure as jc

NAME, seen, start = "XLA_PYTHON_CLIENT_PREALLOCATE", [], xla_bridge._init_backend
xla_bridge._init_backend = lambda platform: (seen.append(os.environ.get(NAME)), start(platform))[1]
with Client(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
    jc.fit_many(jc.GLM("y ~ 1"), [{"y": [1.0, 2, 4]}], client=client, progress=False)
print(set(seen), os.environ.get(NAME))
"""
    environment = {name: value for name, value in os.environ.items() if "PREALLOCATE" not in name}
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True, text=True, env=environment)
    assert done.stdout.strip() == "{'false'} None"
