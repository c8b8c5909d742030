"""Keeping a second process off a file, also where the file system has no `flock`."""

import errno
import re
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

from .storage import make_folder, naming

# Without `flock`, a lock is a file with its holder's process id, host and starting time.
MARKER = re.compile(rb"(\d+\n[^\n]*\n(\d+\n)?|filelock/.*|\0)?", re.DOTALL)
LONGEST_MARKER = 1024
NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


def lock(path: Path, suffix: str, patience: float) -> BaseFileLock:
    """Lock `path` by a file with that `suffix`, after waiting up to `patience` seconds.

    The lock of a process that has died on this machine holds nobody up.
    """
    file = Path(f"{path}{suffix}")
    # Some releases of filelock empty the file that they lock.
    if not MARKER.fullmatch(_beginning(file)):
        raise ValueError(f"the lock of {path} is {file}, which holds data; give another checkpoint")
    with naming(path):
        make_folder(path.parent)
        try:
            return _acquire(file, patience)
        except Timeout:
            elsewhere = f". If it has died on another machine, delete {file}"
            raise ValueError(
                f"another run is writing {path}; wait for it, stop it, or give another checkpoint"
                + elsewhere * bool(_beginning(file))
            ) from None


def _acquire(file: Path, patience: float) -> BaseFileLock:
    held: BaseFileLock = FileLock(file, thread_local=False)
    try:
        held.acquire(patience)
    except (OSError, NotImplementedError) as error:
        if isinstance(error, OSError) and error.errno not in NO_FLOCK:
            raise
        if not _beginning(file):  # The attempt has left it, and it would pass for a holder's.
            file.unlink(missing_ok=True)
        held = SoftFileLock(file, thread_local=False)
        held.acquire(patience)
    return held


def _beginning(file: Path) -> bytes:
    try:
        with file.open("rb") as opened:
            return opened.read(LONGEST_MARKER)
    except OSError:
        return b""
