"""Let one process at a time use the folder of a result.

The lock is the operating system's, on a hidden file, so it ends with a process that is killed.
"""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

LOCK = ".acdc-relax.lock"
#: Seconds between two tries, where the system cannot wait for a lock by itself.
_PAUSE = 0.05


@contextmanager
def locked(directory: Path) -> Iterator[bool]:
    """Wait until no other process or thread is in such a block, and say whether it is locked.

    It is not in a folder that cannot be written to, or on a disk that has no locks.
    """
    path = directory / LOCK
    try:
        handle = _acquire(path)
    except OSError:
        handle = None
    try:
        yield handle is not None
    finally:
        if handle is not None:
            _remove(path)
            os.close(handle)


def _remove(path: Path) -> None:
    with suppress(OSError):
        if not path.stat().st_size:
            path.unlink()


if sys.platform == "win32":

    def _acquire(path: Path) -> int:
        """Create a file that Windows removes once it is closed."""
        while True:
            try:
                return os.open(path, os.O_CREAT | os.O_EXCL | os.O_RDWR | os.O_TEMPORARY)
            except FileExistsError:
                time.sleep(_PAUSE)

else:
    import fcntl

    def _acquire(path: Path) -> int:
        """Lock the file, and do so again if its last holder removed it in the meantime."""
        while True:
            handle = os.open(path, os.O_CREAT | os.O_RDWR | os.O_NOFOLLOW, 0o666)
            try:
                fcntl.flock(handle, fcntl.LOCK_EX)
                with suppress(FileNotFoundError):
                    if os.path.samestat(os.fstat(handle), path.stat()):
                        return handle
            except BaseException as error:
                if isinstance(error, OSError):
                    _remove(path)
                os.close(handle)
                raise
            os.close(handle)
