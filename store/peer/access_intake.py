"""The access news that one peer may add to the store."""

from collections.abc import Iterable, Sequence

from capabilities.access import Delegated, Lapse, Notice
from capabilities.errors import Unauthorised
from capabilities.grants import Grant
from capabilities.meadowcap import Capability
from capabilities.paths import Path, is_prefix
from capabilities.proofs import ProvedGrant
from capabilities.revocation import SignedRevocation
from capabilities.timestamps import Clock
from store.index.quarantine import Account
from store.peer.view import View
from store.store import Store

# A peer may send this many notices beyond its own grants' shares. Relaying another grant's flood is no fault.
MAX_EXCESS = 1024


class AccessIntake:
    """Checks and stores what one peer says about access, and owns the record of what it has said.

    It has no lock of its own, so one thread at a time may call it.
    """

    def __init__(self, store: Store, view: View, own_key: bytes, clock: Clock) -> None:
        self._store = store
        self._access_store = store.access_store
        self._view = view
        self._own_key = own_key
        self._clock = clock
        self._peer: bytes | None = None
        self._heard: set[bytes] = set()
        self._shown: set[Grant] = set()
        self._denied: set[Grant] = set()
        self._peer_routes: set[bytes] = set()  # These are the routes of every step in the peer's grants.
        self._excess = 0
        self._peer_clock = 0  # This is the time that the peer last gave.

    def live_grants(self) -> list[Grant]:
        """Returns the grants to offer. For a paused space this device is as good as switched off."""
        return self._store.pauses.unpaused(self._store.live_grants(self._clock()))

    def membership(self) -> object:
        """Returns a value that changes whenever this device's proof of a group might."""
        access = self._access_store.access
        return access.groups, access.approvals, access.within

    def note_shared(self, own: Grant, proved: ProvedGrant) -> None:
        """Notes that the peer has proved a grant that overlaps `own`, and stores that grant as news."""
        self._shown.add(own)
        self._peer = proved.device
        capability = proved.capability
        self._peer_routes.update(capability.links)
        self._learn([Delegated(capability.encoded), *proved.versions] if capability.delegations else [])

    def note_version(self, peer: bytes, version: int) -> None:
        """Notes which version of the protocol a connected peer speaks, for the view and for `status`."""
        self._view.is_for_first_release = version == 1
        self._store.address_book.note_version(peer, is_old=version == 1)

    def note_reconciled(self) -> None:
        """Clears the stored denial of each own grant that the peer was shown and did not deny.

        The peer has answered by now, so it has sent any denial that it had to send.
        """
        shown, self._shown = self._shown, set()
        for own in shown - self._denied:
            self._access_store.note_denial(own.read, None)

    def note_denied(
        self, own: Grant, lapse: Lapse, revocation: SignedRevocation | None, within: Iterable[bytes]
    ) -> None:
        """Stores the peer's denial of one of this device's grants, with any revocation that proves it.

        This is the only news that is taken from a peer that may have proved nothing: one piece for each
        grant.
        """
        self._denied.add(own)
        if revocation is not None:
            self._learn([revocation])
        self._access_store.note_denial(own.read, lapse)
        self._access_store.note_within(own.read.receiver, within)

    def note_clock(self, theirs: int) -> None:
        if self._peer is not None:
            self._peer_clock = theirs
            self._store.clocks.note(self._peer, theirs, self._clock())

    def note_caught_up(self) -> bool:
        """Notes that all that the peer has is here. Returns True if that may let an expiry become final."""
        if self._peer is None:
            return False
        namespaces = {namespace for namespace, _ in self._view.areas()}
        if not self._store.expiries.note_witness(namespaces, self._peer, self._peer_clock, self._clock()):
            return False
        self._access_store.invalidate()
        self._store.index.changed.emit()
        return True

    def take_news(self, notices: Sequence[Notice]) -> None:
        """Stores the news that bears on a shared area, and drops the rest. Raises `Invalid` for a forgery."""
        self._learn(list(filter(self._view.concerns, notices)))

    def note_heard(self, known_to_peer: set[bytes]) -> None:
        """Notes which revocations and recovery keys the peer knows of, given the ids of all its news."""
        known = self._access_store.known
        tracked = {*known.access.revocations.by_id, *(key.id for key in known.recoveries.keys.values())}
        new = (tracked & known_to_peer) - self._heard
        if new and self._peer is not None and self._peer != self._own_key:
            self._access_store.note_heard(new, self._peer)
            self._heard |= new

    def lacks_account(self, subject: bytes, path: Path) -> bool:
        """Returns True if this device lacks this account, and reconciling with the peer could give it."""
        return self._new_account(subject, path) is not None

    def add_accounts(self, accounts: Iterable[tuple[bytes, Path]]) -> None:
        new = [account for claimed in accounts if (account := self._new_account(*claimed))]
        self._store.quarantine.add_accounts(new)

    def _new_account(self, subject: bytes, path: Path) -> Account | None:
        """Returns the account that the peer claims, unless it is out of view or this device has it."""
        namespace = subject
        if revocation := self._access_store.revocations.by_id.get(subject):
            namespace = revocation.capability.namespace
            if not revocation.capability.touches(namespace, path):
                return None
        elif self._store.spaces.secret(namespace):  # The owner of a successor needs nobody's word for it.
            return None
        account = Account(subject, namespace, path)
        is_in_view = any(
            space == namespace and is_prefix(area.path, path) for space, area in self._view.areas()
        )
        return account if is_in_view and not self._store.quarantine.has_account(account) else None

    def _learn(self, notices: Sequence[Notice]) -> None:
        """Stores news. Raises `Unauthorised` once the peer's own grants have sent too much."""
        dropped: list[Capability] = []
        self._store.news.learn(notices, dropped=dropped)
        self._excess += sum(payer.route in self._peer_routes for payer in dropped)
        if self._excess > MAX_EXCESS:
            raise Unauthorised("its grant has made too much access news")
