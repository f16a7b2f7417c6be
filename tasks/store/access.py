"""Permissions: a new store follows its sources, and its folder, reports and exports follow the store."""

import os
import stat
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

_ACL = "system.posix_acl_access"


def copy_access(original: Path, draft: Path) -> None:
    """Give `draft` the owner, group and permissions of the file that it will replace."""
    status = original.stat()
    mode = stat.S_IMODE(status.st_mode)
    if sys.platform == "linux":
        with suppress(OSError):  # the original has no access control list
            os.setxattr(draft, _ACL, os.getxattr(original, _ACL))
    draft.chmod(mode if _hand_over(draft, status) else _as_for_others(mode))


def restrict(path: Path, model: Path) -> None:
    """Close a file or a folder, and so everything in it, to whoever cannot read `model`."""
    with suppress(OSError):  # there is no database yet, or only the folder's owner may change it
        status = model.stat()
        narrow(path, status.st_mode if _hand_over(path, status) else _as_for_others(status.st_mode))


def narrow(path: Path, readable: int) -> None:
    """Close it to the group, and to others, unless the mode `readable` lets them read."""
    closed = (0 if readable & stat.S_IRGRP else 0o070) | (0 if readable & stat.S_IROTH else 0o007)
    if (mode := stat.S_IMODE(path.stat().st_mode)) & closed:
        path.chmod(mode & ~closed)


def common_mode(files: Iterable[Path | None], database: Path) -> int:
    """A mode for `database` that lets no one read it who cannot read all `files`. No one can read None."""
    paths, mode = {file and file.resolve() for file in files}, 0o777
    if None in paths:
        return 0
    group = database.with_name(database.name + ".d").stat().st_gid
    folders = {folder for path in filter(None, paths) for folder in path.parents} - set(database.parents)
    for path in filter(None, paths | folders):
        status = path.stat()
        readable = (status.st_mode & 0o111) << 2 if path in folders else status.st_mode
        mode &= readable if status.st_gid == group else _as_for_others(readable)
    return mode


def give_back(folder: Path, database: Path) -> None:
    """What root has written in another user's folder must not stop that user's next run."""
    if os.geteuid() == 0 and database.exists() and (status := database.stat()).st_uid != 0:
        for _, folders, files, inside in os.fwalk(folder):
            for name in (*folders, *files):
                with suppress(OSError):
                    if os.stat(name, dir_fd=inside, follow_symlinks=False).st_uid == 0:
                        os.chown(name, status.st_uid, status.st_gid, dir_fd=inside, follow_symlinks=False)


def _hand_over(path: Path, like: os.stat_result) -> bool:
    """Only root can give a file away, and only a member can give it to a group. True if the group is set."""
    for owner in (like.st_uid, -1):
        with suppress(OSError):
            os.chown(path, owner, like.st_gid)
            break
    return path.stat().st_gid == like.st_gid


def _as_for_others(mode: int) -> int:
    """For a file that has another group than it should: that group gets no more than everyone has."""
    return mode & ~0o070 | mode & (mode & 0o007) << 3
