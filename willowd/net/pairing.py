"""Both ends of a pairing, over a stream of its own."""

from collections import deque
from collections.abc import Awaitable, Callable
from functools import partial
from typing import TypeVar

import trio
from msgspec import Struct

from capabilities import cbor
from capabilities.errors import Invalid
from capabilities.keys import Random, SecretKey
from protocol import pairing
from protocol.errors import ClosedByPeer, PeerError
from protocol.framing import Unframer, frame
from protocol.noise import Channel
from protocol.pairing import Gift, Introduction, Knock, Message, Pairing, Refusal, Reply, WrongCode
from willowd.formats.codes import Code
from willowd.net.listener import PAIRING_OPENING

# A whole pairing may take this long.
SECONDS = 10

FAILURES = (PeerError, trio.BrokenResourceError, trio.TooSlowError)

T = TypeVar("T", bound=Message)


class Self(Struct, frozen=True):
    """This device, as it introduces itself."""

    key: SecretKey
    name: str
    random: Random


class PairingChannel:
    """Owns the encrypted channel of one pairing. Use it from one task.

    The host is the side that gave out the code, and the guest is the side that uses it.
    """

    def __init__(self, stream: trio.abc.Stream, me: Self, *, host: bool) -> None:
        self._stream = stream
        self._me = me
        self._host = host
        self._channel = Channel(dialler=not host, random=me.random)
        self._frames = Unframer(4, pairing.MAX_MESSAGE)
        self._received: deque[bytes] = deque()
        self.has_guessed = False  # This is True once the other side has had the chance to test a code.

    async def wait_for_knock(self) -> Knock:
        """Completes the handshake as the host, and returns the guest's first message."""
        await self._shake_hands()
        return await self._expect(Knock)

    async def give(
        self, knock: Knock, code: Code, ticket_for: Callable[[Introduction], Awaitable[str]]
    ) -> None:
        """Checks as the host that the guest knows the code, and sends it a ticket from `ticket_for`."""
        run = await self._begin(code)
        await self._send(Reply(run.share, await trio.to_thread.run_sync(run.finish, knock.share)))
        guest = await self._expect(Introduction)
        run.meet(guest)
        await self._send(Gift(run.introduce(self._me.key, self._me.name), await ticket_for(guest)))

    async def refuse(self, reason: str = "") -> None:
        await self._send(Refusal(reason[:200]))

    async def ask(self, code: Code, may_guess: Callable[[], bool]) -> Gift:
        """Runs the guest's side, and returns the host's introduction and ticket.

        Raises `ClosedByPeer` if the host refuses, and `WrongCode` if the codes differ or `may_guess` returns
        False.
        """
        await self._stream.send_all(PAIRING_OPENING)
        await self._shake_hands()
        run = await self._begin(code)
        await self._send(Knock(code.number, run.share))
        reply = await self._expect(Reply)
        self.has_guessed = True
        if not may_guess():
            raise WrongCode
        await trio.to_thread.run_sync(run.finish, reply.share)
        run.confirm(reply.confirmation)
        await self._send(run.introduce(self._me.key, self._me.name))
        gift = await self._expect(Gift)
        run.meet(gift.host)
        return gift

    async def _begin(self, code: Code) -> Pairing:
        assert self._channel.handshake_hash is not None
        begin = partial(Pairing, str(code), self._channel.handshake_hash, self._me.random, host=self._host)
        return await trio.to_thread.run_sync(begin)

    async def _shake_hands(self) -> None:
        await self._stream.send_all(self._channel.data_to_send())
        while self._channel.handshake_hash is None:
            await self._read()
        await self._stream.send_all(self._channel.data_to_send())

    async def _send(self, message: Message) -> None:
        self._channel.send(b"".join(frame(cbor.encode(message))))
        await self._stream.send_all(self._channel.data_to_send())

    async def _expect(self, kind: type[T]) -> T:
        while not self._received:
            await self._read()
        try:
            message = pairing.decode(self._received.popleft())
        except Invalid as error:
            raise PeerError(str(error)) from None
        if isinstance(message, Refusal) and not self._host:
            raise ClosedByPeer(message.reason)
        if not isinstance(message, kind):
            raise PeerError("a message is out of order")
        return message

    async def _read(self) -> None:
        if not (data := await self._stream.receive_some()):
            raise PeerError("the other side hung up")
        for plaintext in self._channel.receive(bytes(data)):
            self._received += map(bytes, self._frames.feed(plaintext))
