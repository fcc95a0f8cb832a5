"""HTTP/1.1 for the gateway, with a cap on all that a stranger can make it hold or do."""

import logging
import ssl
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from email.utils import formatdate
from http import HTTPStatus

import h11
import trio

from willowd.errors import FAILURES
from willowd.gateway.site import Request, Response, Site, failure
from willowd.net.tcp import machine_of
from willowd.tokens.base import MAX_TOKEN, Refused

log = logging.getLogger("willowd")

MAX_CONNECTIONS = 256
# A browser opens six, and a household shares one address.
MAX_CONNECTIONS_EACH = 32
# For each address: a page of pictures at once, and then so many a second.
BURST = 600
REQUESTS_A_SECOND = 50
MAX_HEAD = 2 * MAX_TOKEN + 16 * 1024
MAX_BODY = 2 * MAX_TOKEN
# To send a whole request, or to begin the next.
REQUEST_SECONDS = 15
# To take one piece of an answer.
SEND_SECONDS = 60

_PIECE = 64 * 1024
_THREADS = 8
_THREADS_EACH = 3
_HEADERS = {
    # Whatever a file holds, it runs no script and has no origin.
    "content-security-policy": "sandbox; default-src 'none'; frame-ancestors 'none'",
    "x-content-type-options": "nosniff",
    "referrer-policy": "no-referrer",
    "cross-origin-resource-policy": "same-origin",
    "cross-origin-opener-policy": "same-origin",
    "x-robots-tag": "noindex, nofollow",
    "cache-control": "no-store",
    "vary": "accept, authorization",
}
_BROKEN = (OSError, h11.ProtocolError, trio.BrokenResourceError, trio.TooSlowError, Refused)


class Server:
    def __init__(self, site: Site, tls: ssl.SSLContext | None) -> None:
        self._site = site
        self._tls = tls
        self._open: Counter[str] = Counter()
        self._paid_until: dict[str, float] = {}
        self._threads = trio.CapacityLimiter(_THREADS)
        self._turns: dict[str, trio.Semaphore] = {}

    async def serve(self, raw: trio.SocketStream) -> None:
        try:
            host = raw.socket.getpeername()[0]
        except OSError:  # gone again already
            return
        client = machine_of(host)
        if self._open.total() >= MAX_CONNECTIONS or self._open[client] >= MAX_CONNECTIONS_EACH:
            return
        self._open[client] += 1
        self._turns.setdefault(client, trio.Semaphore(_THREADS_EACH))
        stream = trio.SSLStream(raw, self._tls, server_side=True, https_compatible=True) if self._tls else raw
        try:
            with suppress(*_BROKEN):
                await self._converse(stream, host)
        except Exception:  # one request's fault must not end the daemon
            log.exception("a request to the gateway failed; please report this")
        finally:
            self._open -= Counter([client])
            if client not in self._open:
                del self._turns[client]

    async def _converse(self, stream: trio.abc.Stream, host: str) -> None:
        http = h11.Connection(h11.SERVER, MAX_HEAD)
        while True:
            try:
                with trio.fail_after(REQUEST_SECONDS):
                    request = await _receive(http, stream, host)
            except h11.RemoteProtocolError as error:
                request = Request("GET", b"", {}, host)
                await self._send(
                    http, stream, request, failure(request, error.error_status_hint, "Bad request.")
                )
                return
            if request is None:
                return
            await self._send(http, stream, request, await self._answer(request))
            if http.states != {h11.CLIENT: h11.DONE, h11.SERVER: h11.DONE}:
                return
            http.start_next_cycle()

    async def _answer(self, request: Request) -> Response:
        client, now = machine_of(request.host), trio.current_time()
        if len(self._paid_until) > 16 * MAX_CONNECTIONS:
            self._paid_until = {known: until for known, until in self._paid_until.items() if until > now}
        until = max(now, self._paid_until.get(client, now)) + 1 / REQUESTS_A_SECOND
        if until - now > BURST / REQUESTS_A_SECOND:
            return failure(request, 429, "Too many requests. Try again in a moment.", retry_after="5")
        self._paid_until[client] = until
        try:
            async with self._turns[client]:
                return await trio.to_thread.run_sync(self._site.answer, request, limiter=self._threads)
        except FAILURES:
            return failure(request, 503, "There is trouble on the device that serves this. Try again later.")

    async def _send(
        self, http: h11.Connection, stream: trio.abc.Stream, request: Request, response: Response
    ) -> None:
        async def put(event: h11.Event) -> None:
            with trio.fail_after(SEND_SECONDS):
                await stream.send_all(http.send(event) or b"")

        body, headers = response.body, {**_HEADERS, "date": formatdate(usegmt=True), **response.headers}
        if isinstance(body, bytes) and response.status not in (204, 304):
            headers["content-length"] = str(len(body))
        await put(
            h11.Response(
                status_code=response.status,
                headers=list(headers.items()),
                reason=HTTPStatus(response.status).phrase,
            )
        )
        pieces = iter([body]) if isinstance(body, bytes) else body
        while request.method != "HEAD" and (block := await self._gather(pieces, machine_of(request.host))):
            for start in range(0, len(block), _PIECE):
                await put(h11.Data(block[start : start + _PIECE]))
        await put(h11.EndOfMessage())

    async def _gather(self, pieces: Iterator[bytes], client: str) -> bytes:
        def take() -> bytes:
            block = bytearray()
            while len(block) < 4 * _PIECE and (piece := next(pieces, None)) is not None:
                block += piece
            return bytes(block)

        async with self._turns[client]:
            return await trio.to_thread.run_sync(take, limiter=self._threads)


async def _receive(http: h11.Connection, stream: trio.abc.Stream, host: str) -> Request | None:
    head, body = None, b""
    while not isinstance(event := http.next_event(), h11.EndOfMessage):
        if event is h11.NEED_DATA:
            http.receive_data(bytes(await stream.receive_some(16 * 1024)))
        elif isinstance(event, h11.Request):
            head = event
        elif isinstance(event, h11.Data) and len(body := body + event.data) <= MAX_BODY:
            continue
        elif isinstance(event, h11.Data):
            raise h11.RemoteProtocolError("too large a body", 413)
        else:
            return None
    assert head is not None
    headers = {name.decode(): value.decode("latin-1") for name, value in head.headers}
    return Request(head.method.decode(), head.target, headers, host, body)
