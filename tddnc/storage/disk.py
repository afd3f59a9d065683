"""The file operations that differ between systems: locking, syncing, and moving without replacing."""

import errno
import os
import stat
import sys
from collections.abc import Iterator
from contextlib import suppress

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

BINARY = getattr(os, "O_BINARY", 0)
NO_FOLLOW = getattr(os, "O_NOFOLLOW", 0)
PIECE_BYTES = 1 << 20

_CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.EBADF)  # pipes, terminals, and folders on some file systems
_WINDOWS_JUNCTION = 0xA0000003
_WINDOWS_LOCKED_BYTE = (1 << 31) - 2  # locks there keep readers out, so lock a byte beyond the data
_MAX_SEPARATE_SYNCS = 32


def is_link(status: os.stat_result) -> bool:
    return stat.S_ISLNK(status.st_mode) or getattr(status, "st_reparse_tag", 0) == _WINDOWS_JUNCTION


def is_folder(status: os.stat_result) -> bool:
    """Whether this result of `lstat` is a folder itself, and no link to one."""
    return stat.S_ISDIR(status.st_mode) and not is_link(status)


def try_lock(descriptor: int) -> bool:
    """Lock a file until it is closed or the process dies. True also on a file system that has no locks."""
    try:
        if sys.platform == "win32":
            os.lseek(descriptor, _WINDOWS_LOCKED_BYTE, os.SEEK_SET)
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return not isinstance(error, BlockingIOError | PermissionError)
    return True


def set_mtime(path: str, mtime_ns: int | None) -> None:
    if mtime_ns is not None:
        with suppress(OSError, OverflowError):  # a time that the file system cannot hold is not worth the transfer
            os.utime(path, ns=(mtime_ns, mtime_ns))


def start_writeback(descriptor: int, offset: int, size_bytes: int) -> None:
    """Have the disk begin on these bytes without waiting for it, so that the last sync finds little to do."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.posix_fadvise(descriptor, offset, size_bytes, os.POSIX_FADV_DONTNEED)


def sync_descriptor(descriptor: int, *, flush_drive: bool = True) -> None:
    if sys.platform == "darwin" and flush_drive:  # there, fsync stops at the drive's cache
        with suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise


def sync_path(path: str, *, flush_drive: bool = True) -> None:
    try:
        descriptor = os.open(path, os.O_RDWR if sys.platform == "win32" else os.O_RDONLY)
    except PermissionError:
        if os.path.isdir(path):  # Windows opens no folder, and a drop box may be written but not read
            return
        raise
    try:
        sync_descriptor(descriptor, flush_drive=flush_drive)
    finally:
        os.close(descriptor)


def sync_trees(roots: list[str], entry_count: int, descriptor: int) -> None:
    """Make these files and folders durable, with all inside them. `descriptor` is any file on their file system."""
    if entry_count > _MAX_SEPARATE_SYNCS and _sync_file_system(descriptor):
        return
    for root in roots:
        for path in _walk(root):
            sync_path(path, flush_drive=False)
    if sys.platform == "darwin":
        sync_descriptor(descriptor)


def move_new(source: str, target: str) -> None:
    """Move a file or folder in one step, or raise FileExistsError if anything has the target's name."""
    if sys.platform == "win32":
        os.rename(source, target)
    elif os.path.isdir(source):
        _move_new_folder(source, target)
    else:
        _move_new_file(source, target)


def _move_new_file(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except FileExistsError:
        raise
    except OSError:  # FAT has no hard links: claim the name with an empty file instead
        os.close(os.open(target, os.O_WRONLY | os.O_CREAT | os.O_EXCL))
        os.replace(source, target)
    else:
        os.unlink(source)


def _move_new_folder(source: str, target: str) -> None:
    # Should something take the name after this look, rename fails unless that is an empty folder.
    if not os.path.lexists(target):
        try:
            os.rename(source, target)
            return
        except OSError as error:
            if error.errno not in (errno.ENOTEMPTY, errno.ENOTDIR):
                raise
    raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST))


def _walk(root: str) -> Iterator[str]:
    yield root
    for folder, folders, files in os.walk(root):
        for name in (*folders, *files):
            yield os.path.join(folder, name)


def _sync_file_system(descriptor: int) -> bool:
    """One journal commit for all files instead of one for each. False where the system has no such call."""
    if sys.platform != "linux":
        return False
    try:
        import ctypes

        failed = ctypes.CDLL(None).syncfs(descriptor)
    except (ImportError, OSError, AttributeError):
        return False
    return not failed  # after a failure, syncing each file finds whether one of ours was hit
