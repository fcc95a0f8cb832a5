"""What one connection, pack or request adds to the audit log."""

from collections import defaultdict

from capabilities.access import Lapse
from capabilities.paths import Path
from capabilities.proofs import LapsedGrant, ProvedGrant
from capabilities.timestamps import Clock
from store.audit import Charge, Event, Kind, Pool
from store.index.superseded import SupersededVersion
from store.model.stored_entry import Origin, StoredEntry
from store.store import Store

_MAX_REASON = 200
# This many files are remembered as logged, so that their further chunks add no events.
_MAX_REMEMBERED = 8192


class AuditWriter:
    """Owns the events of one connection, pack or request until `flush`. It has no lock of its own."""

    def __init__(self, store: Store, host: str, clock: Clock) -> None:
        self._log = store.audit
        self._access_store = store.access_store
        self._host = host
        self._clock = clock
        self._peer: bytes | None = None
        self._sources: dict[bytes, bytes] = {}  # This names the grant that is charged, by namespace.
        self._sent: set[bytes] = set()
        self.last_served: dict[bytes, int] = {}  # This is when anything was last sent, by namespace.
        self.link: str | None = None  # This names the token of a request to the gateway.
        self._has_denied = False
        self._charges: list[Charge] = []
        # These are the paths that have been served, by kind, namespace and reason.
        self._paths: defaultdict[tuple[Kind, bytes, str | None], list[Path]] = defaultdict(list)

    def connected(self, proved: ProvedGrant) -> None:
        """Logs that the peer has proved a grant, once for each space."""
        self._peer = proved.device
        namespace = proved.capability.namespace
        if namespace not in self._sources:
            source = self._sources[namespace] = proved.capability.origin[:8]
            self._add(Kind.CONNECTED, Pool.CONNECTIONS, source, self._peer, namespace)

    def denied(self, lapsed: LapsedGrant) -> None:
        """Logs that the peer showed a grant that does not hold."""
        self._has_denied = True
        capability, groups = lapsed.capability, self._access_store.groups
        # Anyone who has seen a group's ticket can show it, so only a device that was named is charged to it.
        if capability.receiver == lapsed.device or groups.has_named(capability.receiver, lapsed.device):
            pool, source = Pool.REFUSALS, capability.origin[:8]
            if lapsed.lapse is Lapse.NOT_IN_GROUP:
                source += lapsed.device
        else:
            pool, source = Pool.STRANGERS, self._host.encode()
        self._add(Kind.REFUSED, pool, source, lapsed.device, capability.namespace, reason=lapsed.lapse.text)

    def refused(self, reason: str, namespace_asked: bytes | None = None) -> None:
        """Logs that the whole connection was refused, unless it proved nothing and a denial is logged."""
        if self._has_denied and self._peer is None:
            return
        for namespace, source in self._sources.items():
            self._add(Kind.REFUSED, Pool.REFUSALS, source, self._peer, namespace, reason=reason[:_MAX_REASON])
        if self._peer is None:
            self._add(
                Kind.REFUSED,
                Pool.STRANGERS,
                self._host.encode(),
                None,
                namespace_asked,
                reason=reason[:_MAX_REASON],
            )

    def listed(self, entry: StoredEntry) -> None:
        """Logs that an entry's record is being sent."""
        self._paths[Kind.LISTED, entry.namespace, None].append(entry.path)

    def sent(self, entry: StoredEntry) -> None:
        """Logs that an entry's content is being sent. Further chunks of it usually add no event."""
        self._note_sent(entry, entry.id, None)

    def sent_old(self, version: SupersededVersion) -> None:
        """Logs that the content of an old version is being sent."""
        self._note_sent(version, b"old" + version.id, "an earlier version")

    def flush(self) -> None:
        """Writes the collected events to the log. Call it before the bytes that they describe are sent."""
        charges, self._charges = self._charges, []
        for (kind, namespace, reason), paths in self._paths.items():
            now = self.last_served[namespace] = self._clock()
            if paths:
                event = Event(kind, self._peer, self._host, namespace, None, reason, self.link, now)
                charges.append(Charge(event, Pool.PATHS, self._sources[namespace], paths))
        self._paths.clear()
        if charges:
            self._log.record(charges)

    def _note_sent(self, origin: Origin, key: bytes, reason: str | None) -> None:
        paths = self._paths[Kind.SENT, origin.namespace, reason]
        if key not in self._sent:
            if len(self._sent) >= _MAX_REMEMBERED:
                self._sent.clear()
            self._sent.add(key)
            paths.append(origin.path)

    def _add(
        self,
        kind: Kind,
        pool: Pool,
        source: bytes,
        peer: bytes | None,
        namespace: bytes | None,
        reason: str | None = None,
    ) -> None:
        self._charges.append(
            Charge(
                Event(kind, peer, self._host, namespace, None, reason, self.link, self._clock()), pool, source
            )
        )
