"""The gateway's HTTP/1.1 server, with limits on the memory and work that any client can demand."""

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
# A browser opens six connections, and a household shares one address.
MAX_CONNECTIONS_EACH = 32
# Each address may request a whole page of pictures at once, and is then held to a steady rate.
BURST = 600
REQUESTS_A_SECOND = 50
MAX_HEAD = 2 * MAX_TOKEN + 16 * 1024
MAX_BODY = 2 * MAX_TOKEN
# A client has this long to send a whole request, including the idle time before it.
REQUEST_SECONDS = 15
# A client has this long to accept one piece of a response.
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
    "vary": "accept, authorization, user-agent",
}
_BROKEN = (OSError, h11.ProtocolError, trio.BrokenResourceError, trio.TooSlowError, Refused)


class Server:
    """Owns the connection counts, rate limits and thread limits of the gateway's clients.

    It runs on the trio thread, and calls `Site` in worker threads.
    """

    def __init__(self, site: Site, tls: ssl.SSLContext | None) -> None:
        self._site = site
        self._tls = tls
        self._open: Counter[str] = Counter()
        # The rate limit is a token bucket for each client, stored as the time at which it is full again.
        self._bucket_full_at: dict[str, float] = {}
        self._threads = trio.CapacityLimiter(_THREADS)
        self._thread_slots: dict[str, trio.Semaphore] = {}

    async def serve(self, raw: trio.SocketStream) -> None:
        """Serves one connection until it ends, or returns at once if there are too many connections."""
        try:
            host = raw.socket.getpeername()[0]
        except OSError:  # The client has already disconnected.
            return
        client = machine_of(host)
        if self._open.total() >= MAX_CONNECTIONS or self._open[client] >= MAX_CONNECTIONS_EACH:
            return
        self._open[client] += 1
        self._thread_slots.setdefault(client, trio.Semaphore(_THREADS_EACH))
        stream = trio.SSLStream(raw, self._tls, server_side=True, https_compatible=True) if self._tls else raw
        try:
            with suppress(*_BROKEN):
                await self._serve_requests(stream, host)
        except Exception:  # A bug in one request must not end the daemon.
            log.exception("a request to the gateway failed; please report this")
        finally:
            self._open -= Counter([client])
            if client not in self._open:
                del self._thread_slots[client]

    async def _serve_requests(self, stream: trio.abc.Stream, host: str) -> None:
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
        """Returns the site's response, or 429 if the client is over its rate limit.

        A program that copies a folder would skip a refused file, so it is made to wait for its turn instead.
        """
        client, now = machine_of(request.host), trio.current_time()
        if len(self._bucket_full_at) > 16 * MAX_CONNECTIONS:
            self._bucket_full_at = {
                known: until for known, until in self._bucket_full_at.items() if until > now
            }
        until = max(now, self._bucket_full_at.get(client, now)) + 1 / REQUESTS_A_SECOND
        turn = until - BURST / REQUESTS_A_SECOND
        if turn > now and not request.is_from_copier:
            return failure(request, 429, "Too many requests. Try again in a moment.", retry_after="5")
        self._bucket_full_at[client] = until
        await trio.sleep_until(turn)
        try:
            async with self._thread_slots[client]:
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
        if request.method != "HEAD":
            while block := await self._next_block(pieces, machine_of(request.host)):
                for start in range(0, len(block), _PIECE):
                    await put(h11.Data(block[start : start + _PIECE]))
        await put(h11.EndOfMessage())

    async def _next_block(self, pieces: Iterator[bytes], client: str) -> bytes:
        """Reads the next block of a response body in a worker thread. Returns no bytes at the end."""

        def take() -> bytes:
            block = bytearray()
            while len(block) < 4 * _PIECE and (piece := next(pieces, None)) is not None:
                block += piece
            return bytes(block)

        async with self._thread_slots[client]:
            return await trio.to_thread.run_sync(take, limiter=self._threads)


async def _receive(http: h11.Connection, stream: trio.abc.Stream, host: str) -> Request | None:
    """Reads one whole request. Returns None if the client closes the connection instead."""
    head, body = None, b""
    while not isinstance(event := http.next_event(), h11.EndOfMessage):
        if event is h11.NEED_DATA:
            http.receive_data(bytes(await stream.receive_some(16 * 1024)))
        elif isinstance(event, h11.Request):
            head = event
        elif isinstance(event, h11.Data):
            body += event.data
            if len(body) > MAX_BODY:
                raise h11.RemoteProtocolError("too large a body", 413)
        else:
            return None
    assert head is not None
    headers = {name.decode(): value.decode("latin-1") for name, value in head.headers}
    return Request(head.method.decode(), head.target, headers, host, body)
