"""How much access news each grant's holder may make a device keep. The owner has no cap."""

from collections import Counter

from capabilities import cbor
from capabilities.access import Delegated
from capabilities.key_news import Epoch, KeyNotice, KeyWish, Receipt
from capabilities.meadowcap import Capability, decode_capability
from capabilities.recovery import RecoveryKey, RecoveryNotice, RegrantRequest, Succession
from capabilities.revocation import Ending, SignedRevocation

# A grant from the owner has this many bytes, for itself and all grants below it. Each further delegation has
# half as many, so that it cannot use up its parent's share.
SHARE = 8 * 1024 * 1024
LEAST_SHARE = 512 * 1024
_LEAST_COST = 1024

Charged = Delegated | SignedRevocation | KeyNotice | Ending | RecoveryNotice


class AccessQuota:
    """Owns the count of bytes that each grant has used. The lock of its `AccessStore` guards it."""

    def __init__(self) -> None:
        self._used: Counter[tuple[bytes, bool]] = Counter()

    def copy(self) -> "AccessQuota":
        other = AccessQuota()
        other._used = self._used.copy()
        return other

    def take(self, notice: Charged, *, force: bool = False) -> Capability | None:
        """Charges a notice to every grant in its maker's chain, and returns None if it fits.

        Otherwise it charges nothing, and returns the grant whose share is used up. With `force` every notice
        fits. Revocations are counted apart from other news.
        """
        cost = max(_LEAST_COST, len(cbor.encode(notice)))
        payers = _payers(notice)
        keys = [(payer.route, isinstance(notice, SignedRevocation)) for payer in payers]
        for depth, key in reversed(list(enumerate(keys))):
            if not force and self._used[key] + cost > max(LEAST_SHARE, SHARE >> depth):
                return payers[depth]
        self._used.update(dict.fromkeys(keys, cost))
        return None


def _payers(notice: Charged) -> list[Capability]:
    """Returns the grants that a notice is charged to, from the owner's down to that of its maker."""
    # Requests have a limit of their own.
    if isinstance(notice, Epoch | RecoveryKey | Succession | RegrantRequest):
        return []
    if isinstance(notice, Ending):
        return _payers(notice.revocation)
    capability = decode_capability(notice.capability)
    if isinstance(notice, SignedRevocation):
        return capability.lineage[: capability.rank_of(notice.signer)]
    return capability.lineage if isinstance(notice, Receipt | KeyWish) else capability.lineage[:-1]
