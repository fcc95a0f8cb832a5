"""Decides what becomes of an authorised entry from a peer, given what is known of its author's grant."""

from enum import Enum, auto
from functools import cached_property

from capabilities.access import is_seat
from capabilities.meadowcap import Capability
from capabilities.paths import Path, is_prefix
from capabilities.tokens import AuthorisedEntry
from store.index.roles import Roles
from store.state.spaces import Space
from store.store import Store


class Verdict(Enum):
    """What a device does with an entry that arrives."""

    STORE = auto()
    STORE_AS_LATE = auto()  # It stands for now, but this device will not vouch for it.
    SET_ASIDE = auto()
    DROP = auto()


class Admission:
    """Judges one batch of one peer's entries in one space. Hold the index's lock while it is in use."""

    def __init__(self, store: Store, space: Space, own_key: bytes, peer: bytes | None, now: int) -> None:
        self._store = store
        self._space = space
        self._own_key = own_key
        self._peer = peer
        self._now = now
        self._verdicts: dict[tuple[bytes, int], Verdict | None] = {}

    def verdict(self, authorised: AuthorisedEntry) -> Verdict:
        if bool(self._space.keyring) != bool(authorised.opened):  # The space was just left and joined again.
            return Verdict.DROP
        key = authorised.signed.capability, authorised.rank
        if key not in self._verdicts:
            self._verdicts[key] = self._by_capability(authorised.capability, authorised.rank)
        return self._verdicts[key] or self._after_expiry(authorised)

    def _by_capability(self, capability: Capability, rank: int) -> Verdict | None:
        """Returns the verdict on all entries with this capability and rank, or None if the path matters."""
        if rank > self._store.access_store.revocations.needed_rank(capability):
            return Verdict.SET_ASIDE if self._own_key in capability.keys[:-1] else Verdict.DROP
        is_in_group = any(map(is_seat, capability.lineage))
        seat = self._roles.vacated_seat(capability) if is_in_group else None
        if seat and not _is_kept_by_granter(seat, rank):
            # The granter is about to revoke the seat, and would countersign this.
            is_granter = seat.parent.receiver == self._own_key
            if is_granter and not self._store.phases.is_joining(self._space):
                return Verdict.DROP
            if not capability.area.has_ended(self._now):
                return Verdict.STORE_AS_LATE
        expired = next((link for link in capability.lineage if link.area.has_ended(self._now)), None)
        return Verdict.STORE if expired is None or _is_kept_by_granter(expired, rank) else None

    def _after_expiry(self, authorised: AuthorisedEntry) -> Verdict:
        """Judges an entry whose grant has expired, and whose expiry has not been made final."""
        path, capability = authorised.entry.path, authorised.capability
        if self._roles.may_write(capability.receiver, path):
            return Verdict.STORE
        # An expired writer can backdate, and could pass its entries on as a reader or through one.
        is_trusted = self._peer is not None and (
            self._roles.may_write(self._peer, path) or any(is_prefix(at, path) for at in self._mirrored)
        )
        # A granter that has lost its index must get back all that it had, or it would undo that everywhere.
        is_catching_up = self._own_key in capability.keys[:-1] and self._is_joining
        return Verdict.STORE_AS_LATE if is_trusted or is_catching_up else Verdict.DROP

    @cached_property
    def _roles(self) -> Roles:
        return self._store.roles(self._space, self._now)

    @cached_property
    def _mirrored(self) -> list[Path]:
        """Returns the paths for which the peer is a writer's mirror."""
        return [read.area.path for read in self._roles.mirrors() if read.receiver == self._peer]

    @cached_property
    def _is_joining(self) -> bool:
        return self._store.phases.is_joining(self._space)


def _is_kept_by_granter(ended: Capability, rank: int) -> bool:
    """Returns True if a countersigner of this rank gave the ended grant, or is earlier in its chain."""
    return rank <= ended.rank_of(ended.parent.receiver)
