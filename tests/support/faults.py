"""Ways to make a real folder fail, also for root."""

import errno
import os
import subprocess
from contextlib import contextmanager

import pytest
from msgspec.structs import replace

from store import fs
from store.index.files import FileStat

KILLED = 9


@contextmanager
def refusing(function, name, code=errno.EACCES):
    """Makes a function of `os` fail for files of this name."""
    real = getattr(os, function)

    def refuse(path, *arguments, **options):
        if not isinstance(path, int) and os.path.basename(os.fsdecode(path)) == name:
            raise OSError(code, os.strerror(code))
        return real(path, *arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, function, refuse)
        yield


def unavailable(reason):
    """CI must run every test."""
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


@contextmanager
def small_disk(directory, size):
    directory.mkdir(parents=True, exist_ok=True)
    if subprocess.run(
        ["mount", "-t", "tmpfs", "-o", f"size={size}", "small", directory], capture_output=True
    ).returncode:
        unavailable("a small tmpfs cannot be mounted here; it takes root, on Linux")
    try:
        yield
    finally:
        subprocess.run(["umount", "--lazy", directory], check=True)


def die_after(calls):
    """Ends this process, as SIGKILL would, after so many renames and flushes."""
    left = [calls]

    def counted(real):
        def call(*arguments):
            result = real(*arguments)
            left[0] -= 1
            if left[0] == 0:
                os._exit(KILLED)
            return result

        return call

    for name in ("rename_new", "exchange", "flush"):
        setattr(fs, name, counted(getattr(fs, name)))


def rot(node, name, at=2**20):
    """Changes a byte, as a disk would: the index goes on trusting the stamp."""
    before = (node.folder / name).stat()
    with (node.folder / name).open("r+b") as file:
        file.seek(at)
        file.write(b"rot")
    os.utime(node.folder / name, ns=(0, before.st_mtime_ns))
    [folder], path = node.space.folders, (name.encode(),)
    row = replace(
        node.store.files.get(folder, path), stat=FileStat.of((node.folder / name).lstat()), sure=True
    )
    node.store.files.put(folder, row)
