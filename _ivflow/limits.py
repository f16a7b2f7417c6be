"""The memory that the system allows this process: the machine's, its cgroup's, and that of `ulimit -v`."""

import os
import re
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

from _ivflow.errors import IvflowError

LEAST_ADDRESS_SPACE = 1_024_000_000
"""What the libraries map on one thread, with room for a small run."""
_LIBRARIES = 800_000_000
_ADDRESS_SPACE_PER_THREAD = 1_000_000_000
_M_MMAP_THRESHOLD, _M_ARENA_MAX = -3, -8  # from glibc's malloc.h
_LIMIT_FILES = {"cgroup2": ("memory.max", "memory.high"), "cgroup": ("memory.limit_in_bytes",)}


def memory() -> int:
    """The bytes that data may fill."""
    sizes = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *cgroup_limits()]
    if space := address_space():
        sizes.append(max(space, LEAST_ADDRESS_SPACE) - _LIBRARIES)
    return min(sizes)


def cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """The memory limits of the process's own cgroup and its ancestors, in version 1 or 2."""
    for kind, folder in _cgroup_folders(root):
        for name in _LIMIT_FILES[kind]:
            with suppress(OSError, ValueError):  # no such controller; or "max"
                yield int((folder / name).read_text())


def _cgroup_folders(root: Path) -> Iterator[tuple[str, Path]]:
    own = {}
    for line in _lines(root / "proc/self/cgroup"):
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _lines(root / "proc/self/mountinfo"):
        mount, _, system = line.partition(" - ")
        if (kind := system.split(" ")[0]) in own:
            top, place = mount.split(" ")[3:5]  # a container sees only the cgroups below its own
            below = own[kind].relative_to(top) if own[kind].is_relative_to(top) else PurePosixPath()
            yield from ((kind, root / place.lstrip("/") / each) for each in (below, *below.parents))


def _lines(path: Path) -> list[str]:
    try:
        return os.fsdecode(path.read_bytes()).split("\n")[:-1]
    except OSError:  # not Linux
        return []


def address_space() -> int | None:
    """The bytes that the process may map, used or not; None if there is no limit."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return None if limit == resource.RLIM_INFINITY else limit


def cores() -> int:
    """How many threads a pool should have. Each reserves address space for its stack and its buffers."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    space = address_space()
    return min(count, max(space // _ADDRESS_SPACE_PER_THREAD, 1)) if space else count


def fit_address_space() -> None:
    """Under `ulimit -v`, have the libraries reserve little, as they abort if they cannot. Call it first."""
    if not (space := address_space()):
        return
    if space < LEAST_ADDRESS_SPACE:
        raise IvflowError(
            f"ulimit -v allows {space // 1024} KiB of address space,"
            f" and ivflow needs at least {LEAST_ADDRESS_SPACE // 1024}",
            "raise it, or limit the memory in use instead, as systemd's MemoryMax does",
        )
    for name in ("POLARS_MAX_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(name, str(cores()))
    for name in ("_RJEM_MALLOC_CONF", "DUCKDB_JE_MALLOC_CONF"):  # polars and DuckDB then unmap what they free
        os.environ.setdefault(name, "narenas:1,retain:false,dirty_decay_ms:0,muzzy_decay_ms:0")
    # glibc reserves 64 MiB for each thread that allocates. The variable is for the processes that we start.
    os.environ["MALLOC_ARENA_MAX"] = "1"
    import ctypes

    with suppress(AttributeError):  # another C library
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)
        ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, 1 << 20)


def is_out_of_memory(error: Exception) -> bool:
    """Python, DuckDB, the loader of libraries and threads each have their own way to say so."""
    words = "Out of Memory Error|bad_alloc|failed to map segment|can't start new thread"
    return isinstance(error, MemoryError) or bool(re.search(words, str(error)))


def out_of_memory() -> IvflowError:
    if space := address_space():
        return IvflowError(
            f"out of memory: ulimit -v allows {space // 1024} KiB of address space",
            "finished stages are kept, so the next run may fit; if not, raise the limit",
        )
    return IvflowError("out of memory", "lower execution.memory_limit")
