"""Turns an HTTP request into its response. This code blocks, and uses no socket."""

import codecs
import json
import re
from collections.abc import Iterator, Mapping
from email.utils import formatdate
from http import HTTPStatus
from itertools import chain, islice
from urllib.parse import parse_qs, quote, unquote, unquote_to_bytes

from msgspec import Struct
from msgspec.structs import asdict

from capabilities.paths import Path
from store.errors import Damaged
from willowd.commands.files import file_report
from willowd.formats.text import decode_typed
from willowd.gateway import archive, index, pages
from willowd.gateway.admission import Admission, Paused
from willowd.gateway.request_view import Item, RequestView
from willowd.merging.meta import Kind
from willowd.tokens import short
from willowd.tokens.base import Busy, Refused, parse_url_path
from willowd.tokens.detect import NoBiscuit

_PREVIEW_BYTES = 128 * 1024
_TARGET = re.compile(
    rb"(/files|/t/([\w.=%%-]+)|/s/([\w.=%%-]{1,%d}))(/[^?]*)?(?:\?(.*))?" % short.MAX_LENGTH, re.DOTALL
)
_RANGE = re.compile(r"bytes=([0-9]{0,19})-([0-9]{0,19})")
# HTTP's dates end with the year 9999, and Windows formats none after 3000.
_LATEST_DATE = 32_503_679_999
_ABSENT = "There is nothing here, or this link does not open it."


class Request(Struct, frozen=True):
    """An HTTP request, with its header names in lower case."""

    method: str
    target: bytes
    headers: Mapping[str, str]
    host: str  # This is the client's IP address.
    body: bytes = b""

    @property
    def wants_page(self) -> bool:
        return "text/html" in self.headers.get("accept", "") and not self.is_from_copier

    @property
    def is_from_copier(self) -> bool:
        """Returns whether it comes from a program that copies a site, and does not ask for JSON."""
        wants_json = "application/json" in self.headers.get("accept", "")
        return index.is_copier(self.headers.get("user-agent", "")) and not wants_json


class Response(Struct, frozen=True):
    """An HTTP response. A body that is an iterator is read while it is sent, and may block."""

    status: int
    headers: Mapping[str, str]
    body: bytes | Iterator[bytes] = b""


class Site:
    """Routes the gateway's requests. It has no changing state, so several threads may call it at once."""

    def __init__(self, admission: Admission, did: str) -> None:
        self._admission = admission
        self._did = did

    def answer(self, request: Request) -> Response:
        try:
            if (request.method, request.target) == ("POST", b"/revocations"):
                self._admission.take_revocation(request.body)
                return Response(204, {})
            if request.method not in ("GET", "HEAD"):
                return failure(request, 405, "This gateway is read-only.", allow="GET, HEAD")
            if request.target == b"/did":
                return Response(200, {"content-type": "text/plain"}, f"{self._did}\n".encode())
            return self._answer_read(request)
        except Busy:
            return failure(
                request, 503, "The gateway is busy with this token. Try again in a moment.", retry_after="2"
            )
        except Paused:
            return failure(request, 503, "Sharing is paused on the device that serves this. Try again later.")
        except NoBiscuit as refusal:
            step = "Ask whoever gave it to you for a short link, made with 'willowd link --short'."
            return failure(request, 403, f"Refused: {refusal}. {step}")
        except Refused as refusal:
            return failure(request, 403, f"Refused: {refusal}. Ask whoever gave it to you for a new one.")
        except Damaged:
            return failure(request, 503, "This file is changing just now. Try again in a moment.")

    def _answer_read(self, request: Request) -> Response:
        if (match := _TARGET.fullmatch(request.target)) is None:
            return failure(request, 404, _ABSENT)
        scheme, _, bearer = request.headers.get("authorization", "").partition(" ")
        base, long_token, short_token, raw_path, raw_query = match.groups()
        token = ""
        if url_token := long_token or short_token:
            token = unquote(url_token.decode())
        elif scheme.lower() == "bearer":
            token = bearer.strip()
        if not token:
            return failure(
                request, 401, "Give a token, as 'Authorization: Bearer TOKEN'.", www_authenticate="Bearer"
            )
        request_view = self._admission.admit(token, request.host)
        base_path = request_view.named_path if short_token else ()
        if raw_path and request.is_from_copier:  # rclone puts "./" before a first name that has a colon.
            raw_path = raw_path.replace(b"/./", b"/", 1)
        path = parse_url_path(raw_path or b"")
        item = None if path is None else request_view.find(base_path + path)
        if item is None or item.version.kind is Kind.LINK:
            return failure(request, 404, _ABSENT)
        query = parse_qs((raw_query or b"").decode("latin-1"), keep_blank_values=True)
        renderer = pages.Pages(
            base.decode(), base_path, request_view.name, request_view.roots, request_view.terms
        )
        if item.is_directory:
            if "zip" in query:
                return _zip(request_view, item)
            return _listing(request, request_view, item, base_path, renderer, query.get("page"))
        if not item.is_readable:
            return failure(request, 503, "This file is not on the device that serves it, or not yet.")
        if request.wants_page and not {"raw", "download"} & query.keys():
            return _preview(request_view, item, renderer)
        return _file(request, request_view, item, save="download" in query)


def failure(request: Request, status: int, text: str, **headers: str) -> Response:
    """Returns an error as a page or as plain text. Underscores in header names become hyphens."""
    more = {name.replace("_", "-"): value for name, value in headers.items()}
    if request.wants_page:
        return _html(pages.notice(HTTPStatus(status).phrase, text), status, more)
    return Response(status, {"content-type": "text/plain; charset=utf-8", **more}, f"{text}\n".encode())


def _html(page: str, status: int = 200, more: Mapping[str, str] | None = None) -> Response:
    headers = {"content-type": "text/html; charset=utf-8", "content-security-policy": pages.POLICY}
    return Response(status, {**headers, **(more or {})}, page.encode(errors="replace"))


def _listing(
    request: Request,
    request_view: RequestView,
    directory: Item,
    base_path: Path,
    renderer: pages.Pages,
    page: list[str] | None,
) -> Response:
    location = request.target.partition(b"?")[0]
    if request.is_from_copier and not location.endswith(b"/"):  # The listing's links are relative.
        name = quote(unquote_to_bytes(location.rpartition(b"/")[2]), safe="")
        return Response(301, {"location": f"{name}/"})
    items = request_view.children(directory)
    if not request.wants_page:
        request_view.note_listed(items)
        files = [file_report(item.path[len(base_path) :], item.version) for item in items]
        if request.is_from_copier:
            # wget saves a listing as index.html. With this date, it replaces that by a file of the same name.
            headers = {"content-type": "text/html", "last-modified": _http_date(1)}
            return Response(200, headers, index.listing(items, files))
        return Response(200, {"content-type": "application/json"}, json.dumps(files, default=asdict).encode())
    number = int(page[0]) if page and re.fullmatch("[1-9][0-9]{0,8}", page[0]) else 1
    shown = items[(number - 1) * pages.PAGE_ITEMS : number * pages.PAGE_ITEMS]
    request_view.note_listed(shown)
    return _html(renderer.listing(directory, shown, number, len(items)))


def _preview(request_view: RequestView, item: Item, renderer: pages.Pages) -> Response:
    size, text = item.version.content.size, None
    if pages.media_type(item) is None:
        start = b"".join(request_view.read(item, 0, min(size, _PREVIEW_BYTES)))
        is_text = b"\0" not in start or start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        if is_text:
            text = decode_typed(start)
    request_view.note_listed([item])
    return _html(renderer.file(item, text, is_cut=size > _PREVIEW_BYTES))


def _zip(request_view: RequestView, directory: Item) -> Response:
    items = request_view.below(directory)
    request_view.note_listed(items)
    name = directory.path[-1] if directory.path else request_view.name.encode()
    headers = {
        "content-type": "application/zip",
        "content-disposition": _disposition("attachment", name + b".zip"),
    }
    return Response(200, headers, archive.stream(request_view, directory, items))


def _file(request: Request, request_view: RequestView, item: Item, *, save: bool) -> Response:
    """Returns a file's content, honouring conditional and range requests. `save` forces a download."""
    size = item.version.content.size
    tag = f'"{item.version.identity[:16].hex()}"'
    kind = pages.media_type(item)
    is_shown = kind is not None and "svg" not in kind and not save
    headers = {
        "etag": tag,
        "last-modified": _http_date(item.version.meta.mtime // 10**9),
        "cache-control": "private, no-cache",
        "accept-ranges": "bytes",
        "content-type": kind or "application/octet-stream",
        "content-disposition": _disposition("inline" if is_shown else "attachment", item.path[-1]),
    }
    request_view.note_listed([item])
    cached_tags = {known.removeprefix("W/") for known in _tags(request.headers.get("if-none-match", ""))}
    # Only the same date counts, because a restore gives a file an earlier one.
    has_same_date = request.headers.get("if-modified-since") == headers["last-modified"]
    if {tag, "*"} & cached_tags or (has_same_date and "if-none-match" not in request.headers):
        return Response(304, headers)
    required_tags = _tags(request.headers.get("if-match", "*"))
    if not {tag, "*"} & required_tags:
        return failure(request, 412, "The file has changed.")
    wanted = None
    if request.headers.get("if-range", tag) == tag:
        wanted = _range(request.headers.get("range", ""), size)
    if wanted is not None and len(wanted) == 0:
        return failure(request, 416, "The file does not reach that far.", content_range=f"bytes */{size}")
    part = wanted or range(size)
    if wanted:
        headers["content-range"] = f"bytes {part.start}-{part.stop - 1}/{size}"
    headers["content-length"] = str(len(part))
    pieces = request_view.read(item, part.start, part.stop if request.method == "GET" else 0)
    # The first piece is read now, while a failure can still become an error response.
    first = list(islice(pieces, 1))
    return Response(206 if wanted else 200, headers, chain(first, pieces))


def _http_date(seconds: int) -> str:
    return formatdate(min(max(0, seconds), _LATEST_DATE), usegmt=True)


def _tags(header: str) -> set[str]:
    return {tag.strip() for tag in header.split(",")}


def _range(header: str, size: int) -> range | None:
    """Returns the bytes that a Range header asks for, which is empty if the file has none of them.

    Returns None if the header is absent, is malformed or has several ranges, all of which may be ignored.
    """
    match = _RANGE.fullmatch(header.strip())
    if match is None:
        return None
    first, last = match.groups()
    if not first:
        return range(max(0, size - int(last)), size) if last else None
    if last and int(last) < int(first):
        return None
    return range(min(size, int(first)), min(size, int(last) + 1) if last else size)


def _disposition(kind: str, name: bytes) -> str:
    """Returns a Content-Disposition value that gives the name both in safe ASCII and in UTF-8."""
    text = name.decode(errors="replace")
    plain = re.sub(r"[^\w .,()+-]", "_", text, flags=re.ASCII)
    return f"{kind}; filename=\"{plain}\"; filename*=UTF-8''{quote(text, safe='')}"
