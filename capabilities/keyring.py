"""The keys that a device has for one sealed space."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import takewhile

from msgspec import Struct

from capabilities import cbor
from capabilities.cbor import Bytes32
from capabilities.errors import Invalid, Malformed
from capabilities.grants import Grant
from capabilities.key_news import FIRST_EPOCH, KeyNews, KeyNote
from capabilities.keys import SecretKey, box_for
from capabilities.meadowcap import Capability
from capabilities.paths import Path, check_path, is_prefix
from capabilities.sealing import (
    FileKey,
    below,
    derive,
    lock,
    narrow,
    open_names,
    pad,
    seal_names,
    unlock,
    unpad,
)
from capabilities.signed_notices import UNSIGNED

# These caches pay off because files are handled one directory at a time.
_narrowed = lru_cache(maxsize=256)(narrow)
_sealed = lru_cache(maxsize=256)(seal_names)
_unbox = lru_cache(maxsize=4096)(SecretKey.unbox)
_opened = lru_cache(maxsize=256)(open_names)


class _Box(cbor.Shape, frozen=True):
    """The content of a `KeyNote`'s box: the grant's path in clear, and the keys for that path."""

    padded_path: tuple[bytes, ...]
    name_key: Bytes32
    epoch_keys: tuple[Bytes32, ...]


_decode_box: cbor.Decoder[_Box] = cbor.Decoder(_Box)


class GrantKeys(Struct, frozen=True, eq=False):
    """Owns the keys that came with one grant. `path` is that grant's path in clear.

    Its `Keyring` adds epoch keys only while it is being built, so no lock is needed.
    """

    grant: Grant
    path: Path
    name_key: bytes
    epoch_keys: dict[bytes, bytes]

    def seal_path(self, path: Path) -> Path:
        """Encrypts a clear path, which must lie above, at or below the grant's path."""
        inside = path[len(self.path) :]
        if not inside:
            return self.grant.area.path[: len(path)]
        key, last = _narrowed(self.name_key, inside[:-1]), inside[-1:]
        return self.grant.area.path + _sealed(self.name_key, inside[:-1]) + seal_names(key, last)

    def open_path(self, sealed: Path) -> Path:
        """Decrypts a sealed path above, at or below the grant's. Raises `Malformed` if it is bad."""
        inside = sealed[len(self.path) :]
        if not inside:
            return self.path[: len(sealed)]
        above = _opened(self.name_key, inside[:-1])
        return self.path + above + open_names(_narrowed(self.name_key, above), inside[-1:])

    def file_key(self, epoch: bytes, path: Path) -> FileKey:
        key, inside = self.epoch_keys[epoch], path[len(self.path) :]
        if inside:
            key = below(_narrowed(key, inside[:-1]), inside[-1])
        return FileKey(derive(key, b"file"))

    def note_for(
        self,
        key: SecretKey,
        read: Capability,
        holder: bytes,
        epochs: Collection[bytes],
        newest: bytes,
        *,
        locked: bool = False,
    ) -> KeyNote:
        """Returns a signed note that gives `holder` the keys for the path of `read`, and for no other.

        This device must have delegated `read`. A `locked` note can be opened only with the name key from an
        earlier note, so a ticket that is never sent gives nothing away.
        """
        path = self.open_path(read.area.path)
        earlier = tuple(sorted({*epochs} - {newest}))
        inside = path[len(self.path) :]
        keys = tuple(narrow(self.epoch_keys[epoch], inside) for epoch in (*earlier, newest))
        name_key = narrow(self.name_key, inside)
        content = cbor.encode(_Box(tuple(map(pad, path)), name_key, keys))
        box = box_for(holder, lock(name_key, content) if locked else content)
        return KeyNote(UNSIGNED, read.encoded, holder, newest, earlier, locked, box).signed_by(key)


class Keyring:
    """Owns a device's keys for one sealed space. It does not change once built, so it needs no lock."""

    def __init__(self, key: SecretKey, grants: Sequence[Grant], news: KeyNews, seed: bytes | None) -> None:
        """Collects the keys from the notes in `news`, and on the owner's device derives them from `seed`.

        `seed` is the space's secret key, and is None on every other device.
        """
        self.news = news
        self.holdings: list[GrantKeys] = []
        for grant in grants:
            if seed and not grant.read.delegations:
                marks = (FIRST_EPOCH, *news.epochs)
                epochs = {mark: derive(seed, b"willowd epoch " + mark) for mark in marks}
                self.holdings.append(GrantKeys(grant, (), derive(seed, b"willowd names"), epochs))
        by_capability = {grant.read.encoded: grant for grant in grants}
        # Unlocked notes come first, because they carry the name key that opens the locked ones.
        for note in sorted(news.notes, key=lambda note: note.locked):
            if note.holder == key.public and note.capability in by_capability and news.knows(note.epoch):
                # A bad note is the granter's fault. The holder keeps waiting for a good one.
                with suppress(Invalid):
                    self._add_note(by_capability[note.capability], note, _unbox(key, note.box))

    @property
    def size(self) -> int:
        """Returns the number of epoch keys, which callers compare to notice that a key has arrived."""
        return sum(len(holding.epoch_keys) for holding in self.holdings)

    def of(self, read: Capability) -> GrantKeys | None:
        """Returns the keys that came with the read capability, or None if none have arrived."""
        return next((holding for holding in self.holdings if holding.grant.read == read), None)

    def covering(self, sealed: Path) -> Iterator[GrantKeys]:
        """Yields the holdings whose grant's path is a prefix of the sealed path."""
        return (holding for holding in self.holdings if is_prefix(holding.grant.area.path, sealed))

    def seal_path(self, path: Path) -> Path | None:
        """Encrypts a path. Returns None unless it lies above, at or below a path that has keys here."""
        return next((h.seal_path(path) for h in self.holdings if _are_related(h.path, path)), None)

    def open_path(self, sealed: Path) -> Path | None:
        """Decrypts a sealed path. Returns None if no key here opens it."""
        for holding in self.holdings:
            if _are_related(holding.grant.area.path, sealed):
                with suppress(Malformed):
                    return holding.open_path(sealed)
        return None

    def for_writing(
        self, path: Path, is_live: Callable[[Capability], bool]
    ) -> tuple[GrantKeys, bytes] | None:
        """Returns the holding and the newest epoch to encrypt `path` with, or None if there is none.

        Only live write grants count, so only a granter that lets this device write can choose its key.
        """
        usable = [
            holding
            for holding in self.holdings
            if holding.grant.write
            and is_prefix(holding.path, path)
            and is_live(holding.grant.read)
            and not self.news.has_ended(holding.grant.read)
        ]
        epoch = self.news.newest_of(mark for holding in usable for mark in holding.epoch_keys)
        return next(((holding, epoch) for holding in usable if epoch in holding.epoch_keys), None)

    def _add_note(self, grant: Grant, note: KeyNote, content: bytes) -> None:
        """Adds the keys in a note's unboxed content. Raises `Malformed` if they contradict what is known."""
        earlier = self.of(grant.read)
        if note.locked:
            if earlier is None:
                return
            content = unlock(earlier.name_key, content)
        box = _decode_box(content)
        path = tuple(map(unpad, box.padded_path))
        check_path(path)
        if len(box.epoch_keys) != len(note.epochs) or len(path) != len(grant.area.path) or not all(path):
            raise Malformed("a note's keys do not fit its grant")
        new = GrantKeys(grant, path, box.name_key, dict(zip(note.epochs, box.epoch_keys, strict=True)))
        if not all(_agree(new, other) for other in self.holdings):
            raise Malformed("a note names a path otherwise than an earlier one")
        if earlier is None:
            self.holdings.append(new)
        else:
            earlier.epoch_keys.update(new.epoch_keys | earlier.epoch_keys)


def _agree(one: GrantKeys, other: GrantKeys) -> bool:
    """Returns True if both holdings map clear paths to sealed paths in the same one-to-one way."""
    outer, inner = sorted((one, other), key=lambda holding: len(holding.path))
    if not is_prefix(outer.path, inner.path):
        return _common_length(one.path, other.path) == _common_length(
            one.grant.area.path, other.grant.area.path
        )
    same_path = outer.seal_path(inner.path) == inner.grant.area.path
    same_key = narrow(outer.name_key, inner.path[len(outer.path) :]) == inner.name_key
    return same_path and same_key


def _common_length(one: Path, other: Path) -> int:
    """Returns the number of leading components that the two paths share."""
    return sum(1 for _ in takewhile(bool, map(bytes.__eq__, one, other)))


def _are_related(one: Path, other: Path) -> bool:
    return is_prefix(one, other) or is_prefix(other, one)
