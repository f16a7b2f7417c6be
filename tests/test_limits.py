"""The limits that the system sets on memory."""

import subprocess

import pytest

from _ivflow import limits
from tests.support import IVFLOW, results

V2 = "30 23 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
V1 = "40 36 0:36 {} /sys/fs/cgroup/memory rw,relatime - cgroup cgroup rw,memory\n"
SERVICE = "system.slice/ivflow.service"


@pytest.mark.parametrize(
    ("own", "mounts", "files", "least"),
    [
        (f"0::/{SERVICE}", V2, {f"{SERVICE}/memory.max": 500, "system.slice/memory.max": "max"}, 500),
        (f"0::/{SERVICE}", V2, {f"{SERVICE}/memory.max": 500, "system.slice/memory.max": 400}, 400),
        (f"0::/{SERVICE}", V2, {f"{SERVICE}/memory.max": 500, f"{SERVICE}/memory.high": 300}, 300),
        (f"0::/{SERVICE}", V2, {f"{SERVICE}/memory.max": "max", "user.slice/memory.max": 100}, None),
        ("0::/", V2, {"memory.max": 700}, 700),  # a container
        (
            f"5:cpu,cpuacct:/other\n4:memory:/{SERVICE}\n0::/",
            V1.format("/"),
            {f"memory/{SERVICE}/memory.limit_in_bytes": 600, "memory/other/memory.limit_in_bytes": 100},
            600,
        ),
        (
            "4:memory:/docker/abc/job",
            V1.format("/docker/abc"),
            {"memory/memory.limit_in_bytes": 900, "memory/job/memory.limit_in_bytes": 800},
            800,
        ),
    ],
)
def test_the_least_limit_of_the_own_cgroup_and_its_ancestors_is_seen(empty, own, mounts, files, least):
    empty.write(own + "\n", "proc/self/cgroup").write(mounts, "proc/self/mountinfo")
    for name, value in files.items():
        empty.write(f"{value}\n", f"sys/fs/cgroup/{name}")
    assert min(limits.cgroup_limits(empty.folder), default=None) == least


def test_a_system_without_cgroups_has_no_such_limit(tmp_path):
    assert list(limits.cgroup_limits(tmp_path)) == []


def limited(project, kibibytes, *arguments):
    command = ["sh", "-c", f'ulimit -v {kibibytes} && exec "$@"', "sh", IVFLOW, *arguments]
    return subprocess.run(
        command, cwd=project.folder, capture_output=True, text=True, timeout=240, check=False
    )


def test_a_run_works_in_the_least_address_space(done, finished):
    ended = limited(done, limits.LEAST_ADDRESS_SPACE // 1024, "run", "--direct", "--force")
    assert ended.returncode == 0, ended.stderr
    assert results(done)["intervals"] == results(finished)["intervals"]


def test_too_little_address_space_is_named_at_once(finished):
    ended = limited(finished, 100_000, "run")
    assert ended.returncode == 1
    assert ended.stderr.startswith("error: ulimit -v allows 100000 KiB of address space")
