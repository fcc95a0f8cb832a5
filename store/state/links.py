"""The links that this device has made, and the tokens that its gateway no longer honours."""

import base64
from collections.abc import Iterable

from msgspec import Struct

from capabilities.keys import digest
from capabilities.paths import Path, decode_path, encode_path
from store.database import Database

# Signed revocations that come under one grant from the owner, and under one root token.
MAX_REVOCATIONS = 50_000
MAX_REVOCATIONS_EACH = 1000
_BY_THIS_DEVICE = b""


class Link(Struct, frozen=True):
    """Its token is not kept."""

    name: str
    id: bytes
    namespace: bytes
    route: bytes  # of the grant that it rests on
    path: Path
    end: int


def link_name(token_id: bytes) -> str:
    return "link-" + base64.b32encode(digest(token_id)[:10]).decode().lower()


class Links:
    def __init__(self, database: Database) -> None:
        self._db = database
        self.revision = 0  # of the revocations

    def add(self, link: Link) -> None:
        row = link.name, link.id, link.namespace, link.route, encode_path(link.path), link.end
        self._db.run("INSERT INTO links VALUES (?, ?, ?, ?, ?, ?)", *row)

    def get(self, name: str) -> Link | None:
        return next(iter(self._select("name = ?", name)), None)

    def of(self, namespace: bytes) -> list[Link]:
        return self._select("namespace = ?", namespace)

    def end(self, token_id: bytes) -> None:
        self._db.run(
            "INSERT OR IGNORE INTO ended_tokens VALUES (?, ?, NULL, NULL)", token_id, _BY_THIS_DEVICE
        )
        self.revision += 1

    def end_as_told(self, token_id: bytes, signer: bytes, origin: bytes, root: bytes) -> bool:
        """Under that grant, and any root token. False if the grant has used up its share."""
        sql = "SELECT count(*), total(root = ?) FROM ended_tokens WHERE origin = ?"
        with self._db.transaction():
            [(of_grant, of_root)] = self._db.rows(sql, root, origin)
            if root and of_root >= MAX_REVOCATIONS_EACH:
                self.end(root)  # a delegate that floods must not thereby escape being revoked
            elif of_grant >= MAX_REVOCATIONS:
                return False
            else:
                self._db.run(
                    "INSERT OR IGNORE INTO ended_tokens VALUES (?, ?, ?, ?)", token_id, signer, origin, root
                )
        self.revision += 1
        return True

    def has_ended(self, token_id: bytes, signers: Iterable[bytes | None] = ()) -> bool:
        """By the word of this device, or of one of these."""
        sql = "SELECT 1 FROM ended_tokens WHERE id = ? AND signer IN ({})"
        return bool(self._db.among(sql, [_BY_THIS_DEVICE, *signers], token_id))

    def note_gateway(self, url: str) -> None:
        self._db.run("INSERT OR REPLACE INTO gateway VALUES (0, ?)", url)

    def gateway(self) -> str | None:
        """Where it last ran."""
        url: str | None = self._db.value("SELECT url FROM gateway")
        return url

    def _select(self, condition: str, value: object) -> list[Link]:
        rows = self._db.rows(f"SELECT * FROM links WHERE {condition} ORDER BY rowid", value)
        return [
            Link(name, token, space, route, decode_path(path), end)
            for name, token, space, route, path, end in rows
        ]
