"""A device's duties towards the keys of a sealed space: starting epochs, and passing keys down."""

from collections.abc import Callable, Collection, Iterator
from contextlib import suppress

from capabilities.access import Lapse
from capabilities.errors import Invalid
from capabilities.group_versions import member_of
from capabilities.key_news import (
    FIRST_EPOCH,
    MARK_SIZE,
    Epoch,
    KeyNote,
    KeyNotice,
    KeyWish,
    Receipt,
    Release,
    expiry_mark_of,
    mark_of,
)
from capabilities.keys import SecretKey, is_group
from capabilities.meadowcap import Capability, Mode
from capabilities.proofs import approvals_for
from capabilities.signed_notices import UNSIGNED
from store.state.access_store import Knowledge
from store.state.spaces import Space


class KeyManager:
    """Works out which key notices this device owes in one sealed space. It needs no lock.

    It holds one state of the access store and changes nothing, so make a new one after each change. The
    caller stores and sends the notices like any other news.
    """

    def __init__(
        self,
        key: SecretKey,
        space: Space,
        known: Knowledge,
        now: int,
        witnesses: Callable[[int], Collection[bytes]],
    ) -> None:
        """`witnesses` takes the end of a grant, and returns the peers whose clocks have shown it too."""
        assert space.keyring is not None
        self._key = key
        self._namespace = space.namespace
        self._grants = space.grants
        self._keyring = space.keyring
        self._news = space.keyring.news
        self._known = known
        self._now = now
        self._witnesses = witnesses
        self._sent = {pair: got for pair, got in self._news.holders().items() if self._is_mine(pair[0])}

    def news_due(self, seed: bytes | None) -> list[KeyNotice]:
        """Returns the notices to issue now. `seed` is the space's secret key, if this device has it."""
        # Only the first step that has notices is taken, so that no key goes out that is about to be replaced.
        return (
            [*self._releases()]
            or [*self._new_epoch(seed)]
            or [*self._notes(), *self._receipts(), *self._wishes()]
        )

    def ends(self) -> list[int]:
        """Returns the future times at which a release or an epoch may become due."""
        ends = [note.read.area.end for note in self._news.notes]
        ends += [
            approval.petition.end for _, holder in self._sent for approval in self._news.approvals(holder)
        ]
        return [end for end in ends if end and end > self._now]

    def unconfirmed_ends(self) -> set[int]:
        """Returns the past ends of the grants that have the newest key, and that no epoch lists yet."""
        return {
            read.area.end
            for (read, _), epochs in self._news.holders().items()
            if read.area.end
            and read.area.has_ended(self._now)
            and self._news.newest in epochs
            and not self._news.has_ended(read)
        }

    def has_keys(self, read: Capability) -> bool:
        """Returns True if this device has sent keys to the receiver of this capability."""
        return (read, read.receiver) in self._sent

    def mirrors(self) -> set[bytes]:
        """Returns the devices that hold a live grant from this one, but no keys."""
        return {
            read.receiver
            for read in self._known.delegated.values()
            if read.mode is Mode.READ
            and self._is_mine(read)
            and read.delegations
            and not is_group(read.receiver)  # A group has no keys until the granter hears of its members.
            and not self.has_keys(read)
            and self._known.access.is_live(read, self._now)
        }

    def for_ticket(self, read: Capability, *, locked: bool = False) -> tuple[Epoch | KeyNote, ...]:
        """Returns the key notices that the receiver of a grant needs to start with."""
        holding = self._keyring.of(read.parent)
        assert holding is not None
        newest = self._news.newest_of(holding.epoch_keys)
        note = holding.note_for(self._key, read, read.receiver, holding.epoch_keys, newest, locked=locked)
        return (note,) if newest == FIRST_EPOCH else (self._news.epochs[newest], note)

    def _releases(self) -> Iterator[Release]:
        """Yields a release for each holder that has left a group, or whose approval has ended.

        Neither is a revocation, so this is how the owner hears of it.
        """
        made = {(release.read, release.holder, release.epoch) for release in self._news.releases}
        for (read, holder), epochs in self._sent.items():
            last = self._news.newest_of(epochs)
            if self._lapse(read, holder) is Lapse.NOT_IN_GROUP and (read, holder, last) not in made:
                yield Release(UNSIGNED, read.encoded, holder, last).signed_by(self._key)

    def _new_epoch(self, seed: bytes | None) -> Iterator[Epoch]:
        """Yields a new epoch if this device owns the space and some access has ended since the last one."""
        if seed is None:
            return
        ends = self._news.ends.union(self._endings())
        newest = self._news.epochs.get(self._news.newest)
        if len(ends) > len(newest.ends if newest else ()):
            yield Epoch(UNSIGNED, self._namespace, tuple(sorted(ends))).signed_by(SecretKey(seed))

    def _endings(self) -> Iterator[bytes]:
        """Yields a mark for each access to the keys that has ended.

        What is done below a mirror's grant does not count, or a mirror could force epochs without end.
        """
        access, holders = self._known.access, self._news.holders()
        keyed = {read.route for read, _ in holders}
        for revocation in access.revocations.by_id.values():
            ended = revocation.capability
            if ended.namespace == self._namespace and keyed.issuperset(ended.links[: revocation.rank]):
                yield mark_of(ended)
        # An expiry or a removal from a group does not wait for a granter's release.
        for read, holder in (pair for pair in holders if keyed.issuperset(pair[0].links)):
            if read.area.end and read.area.has_ended(self._now):
                # The grant's own mark bars it for good, which this clock alone must not do.
                if self._news.newest in holders[read, holder] and self._witnesses(read.area.end):
                    yield mark_of(read)
                elif not self._news.has_ended(read):
                    yield expiry_mark_of(read)
            elif any(member_of(holder) in head.removed for head in access.groups.branches(read.receiver)):
                yield mark_of(read, holder)
        for release in self._news.releases:
            if keyed.issuperset(release.read.links) and not self._news.has_ended(
                release.read, release.holder
            ):
                yield release.id[:MARK_SIZE]

    def _notes(self) -> Iterator[KeyNote]:
        """Yields a note with the missing keys for each holder whose access comes from this device."""
        members = [
            (read, member)
            for read in self._known.delegated.values()
            if read.mode is Mode.READ and is_group(read.receiver) and self._is_mine(read)
            for member in self._known.access.groups.members(read.receiver)
            if member != self._key.public
        ]
        members += [
            (w.read, w.holder)
            for w in self._news.wishes
            if is_group(w.read.receiver) and self._is_mine(w.read)
        ]
        mirrors = self.mirrors()
        for read, holder in dict.fromkeys(
            (*self._sent, *(pair for pair in members if pair[1] not in mirrors))
        ):
            holding = self._keyring.of(read.parent)
            if holding is None or self._lapse(read, holder) is not None or self._news.has_ended(read, holder):
                continue
            if due := holding.epoch_keys.keys() - self._sent.get((read, holder), set()):
                with suppress(Invalid):  # No key fits this path or this holder.
                    yield holding.note_for(
                        self._key,
                        read,
                        holder,
                        due,
                        self._news.newest_of(holding.epoch_keys),
                        locked=holder == read.receiver,
                    )

    def _receipts(self) -> Iterator[Receipt]:
        """Yields a receipt for the newest epoch of each grant that this device has not acknowledged yet."""
        me = self._key.public
        made = {(receipt.read, receipt.epoch) for receipt in self._news.receipts if receipt.holder == me}
        for holding in self._keyring.holdings:
            read, newest = holding.grant.read, self._news.newest_of(holding.epoch_keys)
            if read.delegations and (read, newest) not in made:
                yield Receipt(UNSIGNED, read.encoded, me, newest).signed_by(self._key)

    def _wishes(self) -> Iterator[KeyWish]:
        """Yields a request for keys for each group grant that this device can prove only with approvals."""
        access, me = self._known.access, self._key.public
        for read in (grant.read for grant in self._grants):
            if self._lapse(read, me) is Lapse.NOT_IN_GROUP and not access.lapse(
                read, me, access.approvals, self._now
            ):
                wish = KeyWish(
                    UNSIGNED, read.encoded, me, FIRST_EPOCH, approvals_for(read.receiver, access, self._now)
                )
                yield wish.signed_by(self._key)

    def _is_mine(self, read: Capability) -> bool:
        """Returns True if this device delegated the capability in this space."""
        return read.namespace == self._namespace and read.parent.receiver == self._key.public

    def _lapse(self, read: Capability, holder: bytes) -> Lapse | None:
        return self._known.access.lapse(read, holder, self._news.approvals(holder), self._now)
