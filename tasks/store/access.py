"""Keeps the database's owner and permissions over a run, and its folder no more readable than it."""

import os
import stat
import sys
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


def restrict(folder: Path, database: Path) -> None:
    """Close the folder to whoever cannot read the database. That closes everything inside it too."""
    with suppress(OSError):  # there is no database yet, or only the folder's owner may change it
        status = database.stat()
        readable = status.st_mode if _hand_over(folder, status) else _as_for_others(status.st_mode)
        closed = (0 if readable & stat.S_IRGRP else 0o070) | (0 if readable & stat.S_IROTH else 0o007)
        if (mode := stat.S_IMODE(folder.stat().st_mode)) & closed:
            folder.chmod(mode & ~closed)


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
