"""What may be written to a path, and how a file is replaced without ever being incomplete."""

import contextlib
import errno
import os
import secrets
import stat
from collections.abc import Iterator
from typing import IO


def check_regular(path: str) -> os.stat_result | None:
    """Raise an OSError unless the path is a regular file's, or is free. Links are followed."""
    if os.path.basename(path) in ("", os.curdir, os.pardir):
        raise IsADirectoryError(errno.EISDIR, "The path does not end in a file's name", path)
    try:
        found = os.stat(path)
    except FileNotFoundError:
        return None
    if not stat.S_ISREG(found.st_mode):
        code = errno.EISDIR if stat.S_ISDIR(found.st_mode) else errno.EINVAL
        raise OSError(code, "The path is not a regular file, and was left as it is", path)
    return found


def check_writable(path: str) -> os.stat_result | None:
    """As `check_regular`, and refuse a read-only file, which a rename or root could overwrite."""
    found = check_regular(path)
    if found and not (found.st_mode & stat.S_IWUSR and os.access(path, os.W_OK)):
        raise PermissionError(errno.EACCES, "The file is read-only, and was left as it is", path)
    return found


@contextlib.contextmanager
def replacing(given: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A new file that takes the place of the given one, or of a link's target, once complete."""
    path = os.path.expanduser(os.fsdecode(given))
    check_writable(path)  # before resolving it, which drops a final separator
    path = os.path.realpath(path)
    old = check_writable(path)
    partial = os.path.join(os.path.dirname(path), f".drsurvey-{secrets.token_hex(8)}.partial")
    try:
        with open(partial, "xb") as stream:
            if old:  # the same people may read the new file, and a private one stays private
                with contextlib.suppress(OSError, AttributeError):  # Windows has no chown
                    os.chown(partial, -1, old.st_gid)
                    os.chown(partial, old.st_uid, -1)
                os.chmod(partial, stat.S_IMODE(old.st_mode))
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(partial, path)
    except OSError as error:
        if error.filename == partial:
            raise type(error)(error.errno, error.strerror, path) from None
        raise
    finally:
        with contextlib.suppress(OSError):
            os.unlink(partial)
