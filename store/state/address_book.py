"""Where peers were last seen, and when."""

from collections.abc import Iterable, Sequence

from store.database import Database

_ADDRESSES_EACH = 8
# The devices are capped, because the holder of a grant can make any number of keys.
_MAX_DEVICES = 128


class AddressBook:
    """Owns the tables `peers`, `addresses`, `own_addresses` and `old_peers`. Any thread may call it."""

    def __init__(self, database: Database) -> None:
        self._db = database

    def note(self, device: bytes, addresses: Sequence[str], seen: int | None) -> None:
        """Stores a device's addresses, given with the likeliest first, and when it was seen.

        `seen` is None for addresses that are only reported, as by a ticket. Those never rank above the
        address at which the device was last seen.
        """
        with self._db.transaction():
            if seen is None and self._db.value("SELECT seen FROM peers WHERE device = ?", device):
                addresses = [*self.addresses().get(device, [])[:1], *addresses]
            self._db.run(
                "INSERT INTO peers VALUES (?, ?)"
                " ON CONFLICT (device) DO UPDATE SET seen = coalesce(excluded.seen, seen)",
                device,
                seen,
            )
            self._db.run_many(
                "INSERT OR REPLACE INTO addresses VALUES (?, ?)", [(device, a) for a in reversed(addresses)]
            )
            self._db.run(
                "DELETE FROM addresses WHERE rowid IN"
                " (SELECT rowid FROM addresses WHERE device = ? ORDER BY rowid DESC LIMIT -1 OFFSET ?)",
                device,
                _ADDRESSES_EACH,
            )
            self._db.run(
                "DELETE FROM peers WHERE device IN"
                " (SELECT device FROM peers ORDER BY seen DESC NULLS FIRST LIMIT -1 OFFSET ?)",
                _MAX_DEVICES,
            )

    def note_version(self, device: bytes, *, is_old: bool) -> None:
        """Stores whether a device speaks only the first version of the protocol."""
        if is_old == (device in self.old_peers()):
            return
        if not is_old:
            self._db.run("DELETE FROM old_peers WHERE device = ?", device)
        elif len(self.old_peers()) < _MAX_DEVICES:
            self._db.run("INSERT OR IGNORE INTO old_peers VALUES (?)", device)

    def old_peers(self) -> set[bytes]:
        return {device for (device,) in self._db.rows("SELECT device FROM old_peers")}

    def note_own(self, addresses: Iterable[str]) -> None:
        with self._db.transaction():
            self._db.run("DELETE FROM own_addresses")
            self._db.insert("own_addresses", [(address,) for address in addresses])

    def own(self) -> list[str]:
        """Returns the addresses at which this device's daemon last listened."""
        return [address for (address,) in self._db.rows("SELECT address FROM own_addresses ORDER BY rowid")]

    def last_seen(self) -> dict[bytes, int | None]:
        return dict(self._db.rows("SELECT device, seen FROM peers ORDER BY seen DESC"))

    def addresses(self) -> dict[bytes, list[str]]:
        """Returns each device's addresses, the likeliest first."""
        found: dict[bytes, list[str]] = {}
        for device, address in self._db.rows("SELECT device, address FROM addresses ORDER BY rowid DESC"):
            found.setdefault(device, []).append(address)
        return found
