"""The daemon's end of the local socket."""

import hmac
import logging
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import trio

from willowd.commands.request import Request
from willowd.control import wire
from willowd.daemon.dispatcher import Dispatcher, in_own_thread
from willowd.errors import FAILURES, NeedsConsent, explain, ungrouped
from willowd.platform import local_socket

log = logging.getLogger("willowd")


async def serve(
    dispatcher: Dispatcher, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED
) -> None:
    """Answers requests on the home's local socket until it is cancelled."""
    with local_socket.listen(dispatcher.daemon.device.home.path) as (server, secret):
        listener = trio.SocketListener(trio.socket.from_stdlib_socket(server))
        task_status.started()
        await trio.serve_listeners(partial(_answer, dispatcher, secret), [listener])


async def _answer(dispatcher: Dispatcher, secret: str, stream: trio.SocketStream) -> None:
    caller = _Caller(stream)

    async def stop_when_the_caller_goes() -> None:
        with suppress(trio.BrokenResourceError):
            async for _ in stream:
                pass
        nursery.cancel_scope.cancel()

    try:
        request, has_body = await in_own_thread(caller.request, secret)
        reply = b""
        with ungrouped():
            async with trio.open_nursery() as nursery:
                if request.ends_with_caller:
                    nursery.start_soon(stop_when_the_caller_goes)
                body = caller.body() if has_body else None
                reply = wire.pack_message(result=await dispatcher.perform(request, body, caller.emit))
                nursery.cancel_scope.cancel()
    except (EOFError, trio.BrokenResourceError):
        return
    except NeedsConsent as error:
        reply = wire.pack_message(error=str(error), consent=error.field)
    except FAILURES as error:
        reply = wire.pack_message(error=explain(error))
    except Exception as error:  # A bug in one request must not end the daemon.
        log.exception("a command failed; please report this")
        reply = wire.pack_message(
            error=f"a fault in willowd ({error!r}); the daemon's output has the details"
        )
    with suppress(trio.BrokenResourceError):
        await stream.send_all(reply)
        if secret:
            # Closing a TCP socket with input unread resets it, and Windows then drops the unread reply.
            await stream.send_eof()
            async for _ in stream:
                pass


class _Caller:
    """Gives a worker thread blocking access to one caller's stream. Never use it on the trio thread."""

    def __init__(self, stream: trio.SocketStream) -> None:
        self._stream = stream

    def request(self, secret: str) -> tuple[Request[Any], bool]:
        """Returns the request and whether a body follows. Raises `EOFError` if the secret is wrong."""
        opening = wire.read_exactly(self._read, len(secret))
        if not hmac.compare_digest(opening, secret.encode()):
            trio.from_thread.run(self._stream.send_all, local_socket.answer_to(opening, secret))
            if not hmac.compare_digest(wire.read_exactly(self._read, len(secret)), secret.encode()):
                raise EOFError
        return wire.unpack_request(wire.unpack_from_command(self._read, wire.MESSAGE)[1])

    def body(self) -> Iterator[bytes]:
        while (frame := wire.unpack_from_command(self._read, wire.DATA, wire.END))[0] == wire.DATA:
            yield frame[1]

    def emit(self, data: bytes) -> None:
        trio.from_thread.run(self._stream.send_all, wire.pack(wire.DATA, data))

    def _read(self, count: int) -> bytes:
        return trio.from_thread.run(self._stream.receive_some, count)
