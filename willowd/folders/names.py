"""Which names may stand in a folder."""

from store.spaces import MARKER


def is_marker(name: bytes) -> bool:
    return name.lower() == MARKER


def refusal(name: bytes) -> str | None:
    """Why no file of this name is written, if there is a reason."""
    if name in (b".", b"..") or b"/" in name or b"\0" in name:
        return "its name would lead out of the folder"
    if is_marker(name):
        return "its name is that of willowd's marker"
    return None
