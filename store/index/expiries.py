"""Which peers agree that a grant has expired. One clock alone must not end a grant for good."""

from collections.abc import Iterable

from store.database import Database


class Expiries:
    """Owns the table `expiry_witnesses`, and the ends that wait for one. Any thread may call it.

    A witness of an end is a peer that this device has caught up with while both their clocks were past it.
    """

    def __init__(self, database: Database) -> None:
        self._db = database
        # For each space, these are the ends that have passed by this clock, and are yet to be made final.
        self.pending: dict[bytes, frozenset[int]] = {}

    def note_witness(self, namespaces: Iterable[bytes], device: bytes, its_clock: int, now: int) -> bool:
        """Notes that this device has caught up with a peer. Returns True if that is a new witness."""
        new = [
            (namespace, end.to_bytes(8), device, now)
            for namespace in namespaces
            for end in self.pending.get(namespace, ())
            if end <= min(its_clock, now) and device not in self.witnesses(namespace, end)
        ]
        if new:
            self._db.insert("expiry_witnesses", new, "ON CONFLICT DO NOTHING")
        return bool(new)

    def witnesses(self, namespace: bytes, end: int) -> dict[bytes, int]:
        """Returns each witness of an end, with the time at which it became one."""
        sql = "SELECT device, time FROM expiry_witnesses WHERE namespace = ? AND ending = ?"
        return dict(self._db.rows(sql, namespace, end.to_bytes(8)))

    def forget_space(self, namespace: bytes) -> None:
        self._db.run("DELETE FROM expiry_witnesses WHERE namespace = ?", namespace)
