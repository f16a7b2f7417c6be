"""Flips bits in the store, as a failing disk would."""

import os


def flip(path, bit):
    """The file keeps its size, its time and its hard links."""
    status = path.stat()
    with path.open("r+b") as file:
        file.seek(bit // 8)
        (byte,) = file.read(1)
        file.seek(bit // 8)
        file.write(bytes([byte ^ 1 << bit % 8]))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
