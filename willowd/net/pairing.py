"""Both ends of a pairing, over a stream of its own."""

from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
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
from protocol.pairing import (
    Choice,
    Gift,
    Hello,
    Introduction,
    Knock,
    Message,
    Pairing,
    Receipt,
    Refusal,
    Reply,
    Terms,
    WrongCode,
)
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
        self._frames = Unframer(4, pairing.MAX_FROM_GUEST if host else pairing.MAX_FROM_HOST)
        self._received: deque[bytes] = deque()
        self.has_guessed = False  # This is True once the other side has had the chance to test a code.
        self.has_knocked = False

    async def wait_for_knock(self) -> Knock:
        """Completes the handshake as the host, and returns the guest's first message."""
        await self._shake_hands()
        return await self._expect(Knock)

    async def meet_guest(self, knock: Knock, code: Code) -> tuple[Introduction, Introduction]:
        """Checks as the host that the guest knows the code. Returns its introduction, and this device's."""
        run = await self._begin(code)
        await self._send(Reply(run.share, await trio.to_thread.run_sync(run.finish, knock.share)))
        guest = await self._expect(Introduction)
        run.meet(guest)
        return guest, run.introduce(self._me.key, self._me.name)

    async def propose(self, terms: Terms) -> bool:
        """Returns True if the guest accepts the terms."""
        await self._send(terms)
        return (await self._expect(Choice)).accepts

    async def give(self, gift: Gift) -> Receipt:
        """Sends the ticket, and returns the guest's receipt. A guest of the first release just hangs up."""
        await self._send(gift)
        return await self._expect(Receipt)

    async def refuse(self, reason: str = "") -> None:
        await self._send(Refusal(reason[:200]))

    async def ask(
        self,
        code: Code,
        may_guess: Callable[[], bool],
        consider: Callable[[Terms], Awaitable[None]] | None = None,
    ) -> Gift:
        """Runs the guest's side, and returns the host's introduction and ticket.

        `consider` may raise to stop at the terms. Without it, this speaks as the first release does. Raises
        `ClosedByPeer` if the host refuses, and `WrongCode` if the codes differ or `may_guess` returns False.
        """
        await self._stream.send_all(PAIRING_OPENING)
        await self._shake_hands()
        run = await self._begin(code)
        await self._send((Hello if consider else Knock)(code.number, run.share))
        self.has_knocked = True
        reply = await self._expect(Reply)
        self.has_guessed = True
        if not may_guess():
            raise WrongCode
        await trio.to_thread.run_sync(run.finish, reply.share)
        run.confirm(reply.confirmation)
        await self._send(run.introduce(self._me.key, self._me.name))
        if consider:
            terms = await self._expect(Terms)
            run.meet(terms.host)
            await consider(terms)
            await self._send(Choice(accepts=True))
        gift = await self._expect(Gift)
        run.meet(gift.host)
        return gift

    async def end(self, message: Choice | Receipt) -> None:
        """Sends the guest's last message. The host may have gone, which changes nothing here."""
        with suppress(*FAILURES):
            await self._send(message)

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
