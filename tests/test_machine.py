"""The memory guard knows the limits that a cluster sets."""

import subprocess
import sys

import pytest

from jaxcure import _machine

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
    assert list(_machine._group_limits(tmp_path, tmp_path / "own")) == [1234]
