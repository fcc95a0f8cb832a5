"""Who may read a file: its mode, owner, access control list and extended attributes."""

import errno
import os
import stat
import struct
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

from msgspec import Struct, field
from msgspec.structs import replace

from store import fs
from store.fs import Name

_ACCESS_LIST = "system.posix_acl_access"
_DEFAULT_LIST = "system.posix_acl_default"
# An ACL is a version number, and then entries of a tag, rights and an id.
_LIST_ENTRY = struct.Struct("<HHI")
_OWNER, _NAMED_USER, _GROUP, _NAMED_GROUP, _MASK, _OTHERS = 0x01, 0x02, 0x04, 0x08, 0x10, 0x20
# These vouch for one content or give it privileges, so they never pass to another.
_NOT_INHERITED = ("security.capability", "security.ima", "security.evm")
# How a file system says that it has no such thing, or that this user may not set it.
_REFUSALS = (errno.EPERM, errno.EACCES, errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.ENODATA)

# The mask can only be read by setting it, which is safe while the program has one thread.
_UMASK = os.umask(0o077)
os.umask(_UMASK)


class Permissions(Struct, frozen=True):
    mode: int
    user: int
    group: int
    attributes: Mapping[str, bytes] = field(default_factory=dict)  # On Linux the ACL is one of them.

    def without(self, bits: int) -> "Permissions":
        return replace(self, mode=self.mode & ~bits)


def privacy_of(mode: int) -> int:
    """Returns the bits of those classes, group and others, that may not read this file or directory."""
    needed = 0o5 if stat.S_ISDIR(mode) else 0o4
    return sum(0o7 << shift for shift in (0, 3) if mode >> shift & needed != needed)


def of_file(name: Name) -> Permissions:
    with fs.opened(name) as descriptor:
        status = os.fstat(descriptor)
        return Permissions(fs.mode_of(status) & 0o777, status.st_uid, status.st_gid, _attributes(descriptor))


def kept_out(directory: bytes, group: int) -> int:
    """Returns the bits that a file of this group must lose to be no more readable outside a directory."""
    status = os.lstat(directory)
    withheld = privacy_of(fs.mode_of(status))
    for tag, rights in _entries(_attributes(directory).get(_ACCESS_LIST, b"")):
        if rights & 0o5 != 0o5 and tag in (_NAMED_USER, _GROUP, _NAMED_GROUP):
            withheld |= 0o070 if tag == _GROUP else 0o077
    # Members of one group may be others to the directory or to the file.
    return 0o077 if withheld and group != status.st_gid else withheld


def moved_into(directory: fs.Directory, before: Permissions) -> Permissions:
    """Returns permissions in the directory's group and under its default ACL, that let nobody new read."""
    usual = of_new_file_in(directory)
    if _ACCESS_LIST in usual.attributes and _ACCESS_LIST not in before.attributes:
        mode = before.mode & 0o700 | usual.mode & 0o077
        after = replace(before, mode=mode, attributes={**before.attributes, **usual.attributes})
    elif sys.platform == "win32" or usual.group in (before.group, os.getegid()):
        return before
    else:
        after = before
    return replace(after, group=usual.group).without(0o077 if privacy_of(before.mode) else 0)


def of_new_file_in(directory: fs.Directory) -> Permissions:
    """Returns what a file would get if this program created it in the directory."""
    if sys.platform == "win32":
        return Permissions(0o666, 0, 0)
    place = directory.path if directory.descriptor is None else directory.descriptor
    status = os.stat(place)
    passes_group_on = status.st_mode & stat.S_ISGID or sys.platform == "darwin"
    group = status.st_gid if passes_group_on else os.getegid()
    if default_list := _attributes(place).get(_DEFAULT_LIST):
        return Permissions(
            _mode_of_list(default_list) & 0o666, os.geteuid(), group, {_ACCESS_LIST: default_list}
        )
    return Permissions(0o666 & ~_UMASK, os.geteuid(), group)


def mode_for_new_folder(directory: bytes) -> int:
    """Returns a private mode, since the granter's folder may be private, unless the parent sets rules."""
    parent = os.path.dirname(directory)
    has_rules = os.path.isdir(parent) and (
        os.stat(parent).st_mode & stat.S_ISGID or _DEFAULT_LIST in _attributes(parent)
    )
    return 0o777 if has_rules else 0o700


def give(name: Name, wanted: Permissions) -> None:
    """Sets them on a file in a spool. Where that is refused, the file ends up less readable, never more."""
    if sys.platform != "win32":
        with fs.opened(name) as descriptor:
            status = os.fstat(descriptor)
            has_group = status.st_gid == wanted.group or _succeeds(os.fchown, descriptor, -1, wanted.group)
            has_list = _set_attributes(descriptor, wanted.attributes)
            # The group's bits would otherwise go to another group, or beyond what the list allowed.
            _succeeds(os.fchmod, descriptor, wanted.mode if has_group and has_list else wanted.mode & ~0o070)
            if status.st_uid != wanted.user:
                _succeeds(os.fchown, descriptor, wanted.user, -1)


def _mode_of_list(access_list: bytes) -> int:
    """Returns the mode that goes with an ACL."""
    rights = dict(_entries(access_list))
    return rights[_OWNER] << 6 | rights.get(_MASK, rights[_GROUP]) << 3 | rights[_OTHERS]


def _entries(access_list: bytes) -> list[tuple[int, int]]:
    return [(tag, rights) for tag, rights, _ in _LIST_ENTRY.iter_unpack(access_list[4:])]


def _attributes(file: int | bytes) -> dict[str, bytes]:
    found: dict[str, bytes] = {}
    if sys.platform == "linux":
        with _unless_refused():
            for key in os.listxattr(file):
                if key not in _NOT_INHERITED:
                    with _unless_refused():
                        found[key] = os.getxattr(file, key)
    return found


def _set_attributes(descriptor: int, attributes: Mapping[str, bytes]) -> bool:
    """Returns whether the file now has the ACL that is among the attributes, or none if none is."""
    has_list = _ACCESS_LIST not in attributes
    if sys.platform == "linux":
        _succeeds(os.removexattr, descriptor, _ACCESS_LIST)
        # The list comes last, since it may take away the right to set the others.
        for key in sorted(attributes, key=lambda key: key == _ACCESS_LIST):
            is_set = _succeeds(os.setxattr, descriptor, key, attributes[key])
            has_list |= is_set and key == _ACCESS_LIST
    return has_list


def _succeeds(call: Callable[..., None], *arguments: object) -> bool:
    with _unless_refused():
        call(*arguments)
        return True
    return False


@contextmanager
def _unless_refused() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in _REFUSALS:
            raise
