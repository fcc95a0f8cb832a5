"""Grants that a device holds."""

from msgspec import Struct

from capabilities.areas import Area
from capabilities.errors import Unauthorised
from capabilities.keys import SecretKey
from capabilities.meadowcap import Capability, Mode, owned_root, verified_capability


class Grant(Struct, frozen=True):
    """A read capability, and optionally a write capability for the same receiver and area."""

    read: Capability
    write: Capability | None = None

    @property
    def namespace(self) -> bytes:
        return self.read.namespace

    @property
    def area(self) -> Area:
        return self.read.area

    @property
    def capabilities(self) -> tuple[Capability, ...]:
        return (self.read, self.write) if self.write else (self.read,)

    def pass_on(self, key: SecretKey, area: Area, receiver: bytes, *, write: bool) -> "Grant":
        """Delegates `area` of this grant to `receiver`. `key` must belong to the grant's own receiver."""
        read = self.read.delegate(key, area, receiver)
        if not write:
            return Grant(read)
        if self.write is None:
            raise Unauthorised("a grant to read cannot be passed on as one to write")
        return Grant(read, self.write.delegate(key, area, receiver))


def root_grant(namespace: SecretKey, owner: bytes) -> Grant:
    """Returns the owner's grant to read and write the whole space."""
    return Grant(owned_root(Mode.READ, namespace, owner), owned_root(Mode.WRITE, namespace, owner))


def verified_grant(read: bytes, write: bytes | None) -> Grant:
    """Decodes and verifies a grant's capabilities. Raises `Invalid` if they are bad or do not match."""
    reading = read_capability(read)
    if write is None:
        return Grant(reading)
    writing = verified_capability(write)
    expected = (Mode.WRITE, reading.namespace, reading.receiver, reading.area)
    if (writing.mode, writing.namespace, writing.receiver, writing.area) != expected:
        raise Unauthorised("the capabilities of a grant do not belong together")
    return Grant(reading, writing)


def read_capability(data: bytes) -> Capability:
    """Decodes and verifies a capability. Raises `Invalid` unless it is a valid read capability."""
    capability = verified_capability(data)
    if capability.mode is not Mode.READ:
        raise Unauthorised("a write capability does not allow reading")
    return capability
