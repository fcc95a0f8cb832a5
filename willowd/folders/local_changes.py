"""The kinds of change in a folder that may only be read. A scan records each by its message."""

from enum import StrEnum


class LocalKind(StrEnum):
    NEW = "new"
    EDITED = "edited"
    DELETED = "deleted"

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    LocalKind.NEW: "is new here, and is kept and not sent, because this device may only read there",
    LocalKind.EDITED: "was changed here, and is kept and not sent, because this device may only read there",
    LocalKind.DELETED: (
        "was deleted only here, because this device may only read there; it comes back at the next sync"
    ),
}

KIND_OF_MESSAGE = {message: kind for kind, message in _MESSAGES.items()}
