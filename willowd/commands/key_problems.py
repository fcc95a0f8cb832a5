"""What `status` says about the keys of a sealed space."""

from collections.abc import Iterator

from capabilities.key_news import FIRST_EPOCH
from capabilities.paths import is_prefix
from store.state.spaces import Space
from willowd.commands.parties import party_text
from willowd.commands.problems import Problem
from willowd.device import LocalDevice
from willowd.formats import ids


def of_space(device: LocalDevice, space: Space) -> Iterator[Problem]:
    """Yields each key that the space waits for."""
    if (keyring := space.keyring) is None:
        return
    news, access, now = keyring.news, device.store.access_store.access, device.clock()
    live = [
        grant
        for grant in space.grants
        if access.lapse(grant.read, device.key.public, access.approvals, now) is None
    ]
    current = [h.grant for h in keyring.holdings if h.grant in live and news.newest in h.epoch_keys]
    for grant in (grant for grant in space.grants if access.is_live(grant.read, now)):
        if not grant.read.delegations or any(
            is_prefix(g.area.path, grant.area.path) and (g.write or not grant.write) for g in current
        ):
            continue
        granter, path = party_text(device, grant.read.parent.receiver), space.shown_path(grant.area.path)
        if keyring.of(grant.read) is None:
            yield Problem(f"waits for its key from {granter}; sync with it, or a device that has", path)
        elif grant in live:
            yield Problem(
                f"waits for its new key from {granter}, so new changes may be unreadable, "
                "and those made here are still encrypted with a key that a revoked device has; "
                "sync with it, or a device that has",
                path,
            )
    if live and any(
        news.newest in epochs
        and access.lapse(read, holder, news.approvals(holder), now) is not None
        and not news.has_ended(read, holder)
        for (read, holder), epochs in news.holders().items()
    ):
        yield Problem(
            f"waits for its owner, {party_text(device, live[0].read.user)}, to hear that a device has "
            "lost its access, and start a new key; until then that device has the key to new changes",
        )


def awaiting_key(device: LocalDevice, space: Space) -> list[str]:
    """Returns the devices below this one's grants that are not known to have the newest key."""
    if space.keyring is None:
        return []
    news, access, now = space.keyring.news, device.store.access_store.access, device.clock()
    have = {(receipt.read, receipt.holder) for receipt in news.receipts if receipt.epoch == news.newest}
    have |= {  # These got the newest key in their tickets.
        (note.read, note.holder)
        for note in news.notes
        if note.holder == note.read.receiver and note.epoch == news.newest and FIRST_EPOCH in note.epochs
    }
    waiting = {
        holder
        for read, holder in news.holders().keys() - have
        if device.key.public in read.keys[:-1]
        and access.lapse(read, holder, news.approvals(holder), now) is None
    }
    return sorted(map(ids.to_text, waiting - {device.key.public}))
