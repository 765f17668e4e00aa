"""The memory limit of this process's own control group, by which Linux holds a batch job or a container.

Dask reads only the group at the root of /sys/fs/cgroup. That is a container's own, but Slurm and systemd put a job
several levels down, and may set the limit on any level between.
"""

import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

import psutil

# The files that hold a limit, by the type of the file system: version 2 and version 1.
LIMIT_FILES = {
    "cgroup2": ("memory.max", "memory.high"),
    "cgroup": ("memory.limit_in_bytes", "memory.soft_limit_in_bytes"),
}


@cache
def machine_memory() -> int:
    """All memory, or a container's or batch job's share of it. To ask Dask would load all of its cluster."""
    memory = psutil.virtual_memory().total
    if sys.platform != "win32":
        import resource

        _, resident_limit = resource.getrlimit(resource.RLIMIT_RSS)
        if resident_limit > 0:
            memory = min(memory, resident_limit)
    return within_own_limit(int(memory))


def within_own_limit(memory: int, process: Path = Path("/proc/self")) -> int:
    """`memory` in bytes, or the least limit of this process's group and those above it."""
    with suppress(OSError, ValueError):  # not Linux
        for file in _limit_files(process):
            with suppress(OSError, ValueError):  # a level without the file, or with "max" for no limit
                memory = min(memory, int(file.read_text()))
    return memory


def _limit_files(process: Path) -> Iterator[Path]:
    groups = _own_groups(process)
    for line in _lines_of(process / "mountinfo"):
        mount, _, source = line.partition(" - ")
        kind = source.partition(" ")[0]
        if kind not in groups:
            continue
        _, _, _, root, mount_point, *_ = mount.replace("\\040", "\0").split()
        top = Path(mount_point.replace("\0", " "))
        below_top = PurePosixPath()  # a container may see only its own group, under the host's name for it
        if groups[kind].is_relative_to(root):
            below_top = groups[kind].relative_to(root)
        for level in (below_top, *below_top.parents):
            for name in LIMIT_FILES[kind]:
                yield top / level / name


def _own_groups(process: Path) -> dict[str, PurePosixPath]:
    """By the type of the file system."""
    groups = {}
    for line in _lines_of(process / "cgroup"):
        _, controllers, path = line.split(":", 2)
        if not controllers:
            groups["cgroup2"] = PurePosixPath(path)
        elif "memory" in controllers.split(","):
            groups["cgroup"] = PurePosixPath(path)
    return groups


def _lines_of(file: Path) -> list[str]:
    return file.read_text(errors="surrogateescape").splitlines()
