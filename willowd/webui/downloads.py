"""Streams the content of files to the browser, so that none can run script or learn the page's secret.

A file's URL holds a token for that one file in place of the secret, because browsers store the URL beside
a download. Every file is an attachment, so none becomes a document. The page shows pictures, sound and
video in elements that run no script, and text as text.
"""

import logging
import re
import secrets
from collections.abc import Awaitable, Callable
from typing import Any
from urllib.parse import quote

import trio
from msgspec import Struct

from willowd.commands.request import Request
from willowd.errors import FAILURES, explain
from willowd.formats.text import printable
from willowd.webui.responses import Receive, Response, Send, send_head, while_connected

log = logging.getLogger("willowd")

Perform = Callable[..., Awaitable[Any]]

# The browser asks for a file at once, and again only to replay or to retry it.
TOKEN_SECONDS = 600
# A page of conflicts shows far fewer pictures. Past this, the oldest token ends.
MAX_TOKENS = 256

_MEDIA_TYPES = {
    **{name: f"image/{name}" for name in ("png", "jpeg", "gif", "webp", "avif", "bmp")},
    **{name: f"video/{name}" for name in ("mp4", "webm")},
    **{name: f"audio/{name}" for name in ("ogg", "wav", "flac")},
    "jpg": "image/jpeg",
    "svg": "image/svg+xml",
    "mov": "video/quicktime",
    "mp3": "audio/mpeg",
    "m4a": "audio/mp4",
}
# Should a browser show an attachment after all, it runs no script, loads nothing and has no origin.
_POLICY = "sandbox; default-src 'none'; frame-ancestors 'none'"


class Offer(Struct, frozen=True):
    """Where the browser gets one file."""

    url: str
    media_type: str


class _File(Struct, frozen=True):
    request: Request[Any]
    name: str
    media_type: str
    deadline: float


class Downloads:
    """Owns the tokens of the files that the page has asked for. It runs on the trio thread."""

    def __init__(self, perform: Perform) -> None:
        self._perform = perform
        self._files: dict[str, _File] = {}

    def offer(self, request: Request[Any], name: str) -> Offer:
        """Returns the URL of what a request emits, as a file of this name."""
        if len(self._files) >= MAX_TOKENS:
            del self._files[next(iter(self._files))]
        token = secrets.token_urlsafe(24)
        media_type = _MEDIA_TYPES.get(name.rpartition(".")[2].lower(), "application/octet-stream")
        self._files[token] = _File(request, name, media_type, trio.current_time() + TOKEN_SECONDS)
        return Offer(f"/file/{token}", media_type)

    def has(self, token: str) -> bool:
        return token in self._files and self._files[token].deadline > trio.current_time()

    async def stream(self, token: str, receive: Receive, send: Send) -> None:
        """Sends a file piece by piece. A failure midway leaves the response unfinished, as browsers see."""
        file, has_begun = self._files[token], False
        failure: str | None = None

        async def put(data: bytes, has_more: bool = True) -> None:
            nonlocal has_begun
            await trio.lowlevel.checkpoint()  # This ends the reading once the browser has gone.
            if not has_begun:
                has_begun = True
                await send_head(send, 200, _headers(file))
            await send({"type": "http.response.body", "body": bytes(data), "more_body": has_more})

        async def send_content() -> bool:
            nonlocal failure
            try:
                await self._perform(file.request, emit=lambda data: trio.from_thread.run(put, data))
            except FAILURES as error:
                failure = explain(error)
            except Exception as error:  # A bug in one request must not end the daemon.
                log.exception("a download from the page failed; please report this")
                failure = f"a fault in willowd ({error!r})"
            return failure is None

        if await while_connected(receive, send_content):
            await put(b"", has_more=False)
        elif failure and not has_begun:
            await Response(409, failure.encode(errors="replace")).send(send)


def _headers(file: _File) -> dict[str, str]:
    name = printable(file.name)
    plain = re.sub(r"[^\w .,()+-]", "_", name, flags=re.ASCII)
    return {
        "content-type": file.media_type,
        "content-disposition": f"attachment; filename=\"{plain}\"; filename*=UTF-8''{quote(name, safe='')}",
        "content-security-policy": _POLICY,
    }
