"""The interface of a place that keeps spooled content."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable

from msgspec import Struct


class LocalFile(Struct, frozen=True):
    """A finished file on this device, which a backend takes over so that it need not be copied."""

    path: bytes


class BlobBackend(ABC):
    """Keeps blobs, which are whole files under names that are never used twice. Any thread may call it.

    Every method raises `OSError` when the storage fails. A backend checks no content: its callers do.
    It serves one home alone, because that home deletes the blobs which its index does not name.
    """

    @abstractmethod
    def put(self, name: str, content: Iterable[bytes] | LocalFile) -> None:
        """Stores a new blob, or nothing if it fails. A `LocalFile` is gone afterwards."""

    @abstractmethod
    def flush(self, names: Collection[str]) -> None:
        """Makes these blobs survive a power cut. The index may name a blob only after this."""

    @abstractmethod
    def read(self, name: str, offset: int, length: int) -> bytes:
        """Returns a range of a blob, or less if it ends first. A missing one raises `FileNotFoundError`."""

    @abstractmethod
    def delete(self, name: str) -> None:
        """Deletes a blob, if it is there."""

    @abstractmethod
    def list(self) -> set[str]:
        """Returns the names of all blobs. It must raise rather than leave any out."""
