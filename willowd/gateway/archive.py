"""Streams a directory as a zip file, which is built while it is sent."""

import io
import time
import zipfile
from collections.abc import Iterator
from typing import TYPE_CHECKING

from willowd.gateway.request_view import Item, RequestView

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

_LEFT_OUT = "files left out by willowd.txt"
# A zip's dates run from 1980 to 2107.
_EARLIEST, _LATEST = 315_619_200, 4_354_732_800
_BLOCK = 256 * 1024


class _Sink(io.RawIOBase):
    """Owns the bytes that `zipfile` has written and that are not yet sent, for one thread at a time."""

    def __init__(self) -> None:
        self.data = bytearray()

    def write(self, data: "ReadableBuffer") -> int:
        self.data += data
        return len(memoryview(data))

    def take(self) -> bytes:
        data, self.data = bytes(self.data), bytearray()
        return data


def stream(request_view: RequestView, directory: Item, items: list[Item]) -> Iterator[bytes]:
    """Yields a zip of `items`. Links and files that are not on this device are only named, in a text file."""
    sink, left_out = _Sink(), []
    with zipfile.ZipFile(sink, "w") as archive:
        for item in items:
            name = _name_in_zip(item, directory)
            if item.is_directory:
                archive.writestr(_info(name + "/", item), b"")
            elif not item.is_readable:
                left_out.append(name)
            else:
                with archive.open(_info(name, item), "w") as file:
                    for piece in request_view.read(item, 0, item.version.content.size):
                        file.write(piece)
                        if len(sink.data) >= _BLOCK:
                            yield sink.take()
        if left_out:
            heading = "These are links, or are not on the device that serves this folder:\n"
            archive.writestr(_LEFT_OUT, "\n".join((heading, *left_out, "")))
    yield sink.take()


def _name_in_zip(item: Item, directory: Item) -> str:
    """Returns the item's path relative to the directory, with backslashes and a drive's colon escaped.

    Some programs would follow either of those out of the directory that they extract into.
    """
    relative = b"/".join(item.path[len(directory.path) :])
    name = relative.decode(errors="backslashreplace").replace("\\", "%5C")
    if name[1:2] == ":":
        name = name.replace(":", "%3A", 1)
    return name


def _info(name: str, item: Item) -> zipfile.ZipInfo:
    meta = item.version.meta
    info = zipfile.ZipInfo(name, time.gmtime(min(max(meta.seconds, _EARLIEST), _LATEST))[:6])
    info.file_size = item.version.content.size
    if item.is_directory:
        mode = 0o40755
    elif meta.executable:
        mode = 0o100755
    else:
        mode = 0o100644
    info.external_attr = mode << 16
    return info
