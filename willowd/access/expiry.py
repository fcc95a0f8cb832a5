"""When a granter makes the expiry of a write grant final."""

from collections.abc import Mapping, Sequence

from capabilities.access import renews
from capabilities.meadowcap import Capability
from capabilities.timestamps import SECOND
from store.index.roles import Roles

# A granter waits this long for its mirrors, since they may hold work that was handed in on time.
MIRROR_WAIT = 7 * 86400 * SECOND


def is_renewed(expired: Capability, live: Sequence[Capability]) -> bool:
    """Returns True if one of the same granter's live capabilities takes the expired one's place."""
    return any(renews(other, expired) for other in live)


def may_be_final(expired: Capability, witnesses: Mapping[bytes, int], roles: Roles, now: int) -> bool:
    """Returns True if a peer's clock agrees, and the mirrors have been met since or been waited for.

    `witnesses` has the peers that this device has caught up with since the end, and when it first did.
    """
    if not witnesses:
        return False
    mirrors = {
        read.receiver for read in roles.mirrors() if read.touches(expired.namespace, expired.area.path)
    }
    return mirrors <= witnesses.keys() or now >= min(witnesses.values()) + MIRROR_WAIT
