"""What one connection, pack or request adds to the audit log."""

from capabilities.access import Lapse
from capabilities.paths import Path
from capabilities.proofs import LapsedGrant, ProvedGrant
from capabilities.timestamps import Clock
from store.audit import Charge, Event, Kind, Pool
from store.model.stored_entry import StoredEntry
from store.store import Store

_MAX_REASON = 200
# Files whose content is remembered to have been logged, so that its further chunks are not.
_MAX_REMEMBERED = 8192


class AuditWriter:
    def __init__(self, store: Store, host: str, clock: Clock) -> None:
        self._log = store.audit
        self._access_store = store.access_store
        self._host = host
        self._clock = clock
        self._peer: bytes | None = None
        self._sources: dict[bytes, bytes] = {}  # by namespace
        self._sent: set[bytes] = set()
        self.last_served: dict[bytes, int] = {}  # by namespace
        self.link: str | None = None  # at the gateway
        self._has_denied = False
        self._charges: list[Charge] = []

    def connected(self, proved: ProvedGrant) -> None:
        namespace, self._peer = proved.capability.namespace, proved.device
        if namespace not in self._sources:
            source = self._sources[namespace] = proved.capability.origin[:8]
            self._add(Kind.CONNECTED, Pool.CONNECTIONS, source, self._peer, namespace)

    def denied(self, lapsed: LapsedGrant) -> None:
        capability, self._has_denied = lapsed.capability, True
        # Anyone who has seen a group's ticket can show it.
        is_stranger = capability.receiver != lapsed.device and not self._access_store.groups.has_named(
            capability.receiver, lapsed.device
        )
        pool, source = (
            (Pool.STRANGERS, self._host.encode()) if is_stranger else (Pool.REFUSALS, capability.origin[:8])
        )
        if lapsed.lapse is Lapse.NOT_IN_GROUP and not is_stranger:
            source += lapsed.device
        self._add(Kind.REFUSED, pool, source, lapsed.device, capability.namespace, reason=lapsed.lapse.text)

    def refused(self, reason: str, namespace_asked: bytes | None = None) -> None:
        """For the connection as a whole."""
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
        self.last_served[entry.namespace] = self._clock()
        self._add(
            Kind.LISTED, Pool.PATHS, self._sources[entry.namespace], self._peer, entry.namespace, entry.path
        )

    def sent(self, entry: StoredEntry) -> None:
        self.last_served[entry.namespace] = self._clock()
        if entry.id not in self._sent:
            if len(self._sent) >= _MAX_REMEMBERED:
                self._sent.clear()
            self._sent.add(entry.id)
            self._add(
                Kind.SENT, Pool.PATHS, self._sources[entry.namespace], self._peer, entry.namespace, entry.path
            )

    def flush(self) -> None:
        """Call it before the bytes leave."""
        charges, self._charges = self._charges, []
        if charges:
            self._log.record(charges)

    def _add(
        self,
        kind: Kind,
        pool: Pool,
        source: bytes,
        peer: bytes | None,
        namespace: bytes | None,
        path: Path | None = None,
        reason: str | None = None,
    ) -> None:
        self._charges.append(
            Charge(
                Event(kind, peer, self._host, namespace, path, reason, self.link, self._clock()), pool, source
            )
        )
