"""The results that only the web page reads. Unlike those in `willowd.reports`, they are not public."""

from msgspec import Struct

from willowd.reports.files import FileReport


class ItemReport(FileReport, frozen=True):
    """One row of a directory on the web page. A directory's size and time cover all that is in it."""

    time: str
    files: int


class InnerReport(Struct, frozen=True):
    """The folder of another space that lies in or below a directory."""

    space: str
    path: str  # This leads there from the directory.


class ListingReport(Struct, frozen=True):
    """One page of a directory in a space."""

    items: list[ItemReport]
    start: int
    total: int  # This counts the rows of all pages.
    # These two cover everything below the directory.
    files: int
    size: int
    inner: list[InnerReport]


class DiskPlace(Struct, frozen=True):
    """A directory or a file on this device's disks."""

    name: str
    path: str
    is_directory: bool = True


class DiskReport(Struct, frozen=True):
    """One directory on this device's disks, as the folder picker shows it."""

    directory: str
    separator: str
    trail: list[DiskPlace]  # This leads from the root to the directory.
    shortcuts: list[DiskPlace]
    items: list[DiskPlace]
    total: int
