"""Using a code: finding the device that gave it out, and taking its grant."""

from collections.abc import Callable, Iterable

import trio

from protocol.errors import ClosedByPeer
from protocol.pairing import Choice, Receipt, Terms, WrongCode
from willowd.commands.destination import Destination
from willowd.errors import FAILURES, UserError
from willowd.formats.addresses import Address
from willowd.formats.codes import Code
from willowd.net import pairing
from willowd.net.pairing import PairingChannel, Self
from willowd.net.transport import Transport
from willowd.platform import advice
from willowd.platform.shell import command
from willowd.reports.sharing import JoinReport

SEARCH_SECONDS = 20
# Each device that claims the code's number gets one guess at its words.
MAX_GUESSES = 3

_ROUND_SECONDS = 0.5
# After one device has refused, another with the same number has this long to turn up.
_AFTER_REFUSAL_SECONDS = 2
_NOT_FOUND = (
    f"no device that shares this code was found; check its number, and that {command('share')} is "
    "waiting there. If the network blocks multicast, add --peer with the address that it printed"
)
_FIREWALLS = f"{command('doctor')} on both devices checks their firewalls"


class CodeClient:
    """Owns one search for the device that gave out a code. Use it from trio's thread only."""

    def __init__(
        self,
        me: Self,
        code: Code,
        candidates: Callable[[], Iterable[Address]],
        transport: Transport,
        destination: Destination,
    ) -> None:
        self._transport = transport
        self._me = me
        self._code = code
        self._candidates = candidates
        self._destination = destination
        self._busy: set[Address] = set()  # These addresses are being asked, or must not be asked again.
        self._old: set[Address] = set()  # These hung up as a daemon of the first release does.
        self._guesses = 0
        self._found: tuple[JoinReport, Address] | None = None
        self._refusal: Exception | None = None  # The host was found, and this device could not join.
        self._failure: str | None = None
        self._denial: str | None = None

    async def run(self) -> tuple[JoinReport, Address]:
        """Joins, and returns the report and the host's address.

        Raises `UserError` if the search fails, or the destination cannot take what is offered.
        """
        async with trio.open_nursery() as nursery:
            nursery.cancel_scope.relative_deadline = SEARCH_SECONDS
            while True:
                for address in set(self._candidates()) - self._busy:
                    self._busy.add(address)
                    nursery.start_soon(self._ask, address, nursery.cancel_scope)
                await trio.sleep(_ROUND_SECONDS)
        if self._found is None and self._refusal:
            raise self._refusal
        if self._found is None:
            raise UserError(self._failure or f"{_NOT_FOUND}. {self._denial or _FIREWALLS}")
        return self._found

    async def _ask(self, address: Address, search: trio.CancelScope) -> None:
        """Tries the code at one address.

        The address may be tried again if it has had no guess at the code.
        """
        line = None
        try:
            with trio.fail_after(pairing.SECONDS):
                async with await self._transport.dial(address) as stream:
                    line = PairingChannel(stream, self._me, host=False)
                    await self._pair(line, address)
            if self._found or address not in self._old or line.has_guessed:
                search.cancel()
                return
        except WrongCode:
            self._failure = "that code is wrong; check each word, since a few wrong tries end it"
        except ClosedByPeer as refusal:
            if not str(refusal) and not (line and line.has_guessed):
                self._busy.remove(address)
                return
            self._failure = f"{refusal}; ask for a new one from {command('share')}"
        except (OSError, *pairing.FAILURES) as error:
            self._denial = self._denial or advice.for_denied_network(error, address.host)
            if self._found or (self._refusal and line and line.has_guessed):
                search.cancel()
            elif not (line and line.has_guessed):
                self._busy.remove(address)
                if line and line.has_knocked and not isinstance(error, trio.TooSlowError):
                    self._old.add(address)
            return
        search.deadline = min(search.deadline, trio.current_time() + _AFTER_REFUSAL_SECONDS)

    async def _pair(self, line: PairingChannel, address: Address) -> None:
        """Runs the guest's side of a pairing, and notes its result or why this device cannot join."""
        is_old = address in self._old
        try:
            if is_old:
                await self._consider(None)
            gift = await line.ask(self._code, self._may_guess, None if is_old else self._consider)
        except UserError as error:
            self._refusal = error
            if not is_old:
                await line.end(Choice(accepts=False))
            return
        with trio.CancelScope(shield=True):  # The code is spent, so the ticket must not be lost.
            try:
                self._found = await trio.to_thread.run_sync(self._destination.accept, gift), address
            except FAILURES as error:
                self._refusal = error
        if not is_old:
            await line.end(
                Receipt(self._found is not None, self._found is not None and self._found[0].sends_files)
            )

    async def _consider(self, terms: Terms | None) -> None:
        await trio.to_thread.run_sync(self._destination.check_terms, terms)

    def _may_guess(self) -> bool:
        """Counts a guess, and returns True if it is within the limit."""
        self._guesses += 1
        return self._guesses <= MAX_GUESSES
