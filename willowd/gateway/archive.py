"""A directory as a zip, made while it is sent."""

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
    def __init__(self) -> None:
        self.data = bytearray()

    def write(self, data: "ReadableBuffer") -> int:
        self.data += data
        return len(memoryview(data))

    def take(self) -> bytes:
        data, self.data = bytes(self.data), bytearray()
        return data


def stream(request_view: RequestView, directory: Item, items: list[Item]) -> Iterator[bytes]:
    sink, left_out = _Sink(), []
    with zipfile.ZipFile(sink, "w") as archive:
        for item in items:
            # Some programs take a backslash or a drive's colon for a way out of the directory.
            name = (
                b"/".join(item.path[len(directory.path) :])
                .decode(errors="backslashreplace")
                .replace("\\", "%5C")
            )
            name = name.replace(":", "%3A", 1) if name[1:2] == ":" else name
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


def _info(name: str, item: Item) -> zipfile.ZipInfo:
    meta = item.version.meta
    info = zipfile.ZipInfo(name, time.gmtime(min(max(meta.seconds, _EARLIEST), _LATEST))[:6])
    info.file_size = item.version.content.size
    info.external_attr = (0o40755 if item.is_directory else 0o100755 if meta.executable else 0o100644) << 16
    return info
