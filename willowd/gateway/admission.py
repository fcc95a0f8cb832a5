"""Decides what a token may read: no more than its root issuer's live grant, and only through a `View`."""

from collections.abc import Callable, Collection, Iterator

from capabilities.meadowcap import is_sealed
from capabilities.paths import MAX_PATH_BYTES
from capabilities.proofs import ProvedGrant
from capabilities.timestamps import SECOND
from store.peer.audit_writer import AuditWriter
from store.peer.view import View
from store.state.links import link_name
from store.state.spaces import Space
from willowd.commands.links import public_name
from willowd.device import LocalDevice
from willowd.gateway.request_view import RequestView, Terms
from willowd.tokens import short, ucan
from willowd.tokens.base import MAX_TOKEN, Refused, Right, Token, grant_id
from willowd.tokens.detect import read_token

_NO_GRANT = "the token's issuer holds no grant that this gateway serves under that name"


class Paused(Refused):
    """The token is valid, and its space is paused on this device."""


class _Ended(Refused):
    """The token's grant or link has ended. `namespace` names the space for the audit log."""

    def __init__(self, reason: str, namespace: bytes) -> None:
        super().__init__(reason)
        self.namespace = namespace


class Admission:
    """Checks tokens against the store's grants and revocations.

    It has no changing state of its own. Its methods block, and several worker threads call them at once.
    """

    def __init__(self, device: LocalDevice, domains: Collection[str]) -> None:
        self._device = device
        self._store = device.store
        self._secret_key = device.key
        self._key = device.key.public
        self._clock = device.clock
        self._domains = domains

    def admit(self, text: str, host: str) -> RequestView:
        """Returns what the token lets the client at `host` see, or logs and raises `Refused`."""
        audit_writer = AuditWriter(self._store, host, self._clock)
        try:
            token = self._read(text)
            view = View(self._store, audit_writer, self._clock)
            opened = list(self._live_rights(token, audit_writer))
            space = opened[0][0]
            if any(other.namespace != space.namespace for other, _, _ in opened):
                raise Refused("the token names more than one space")
            if self._store.pauses.is_paused(space):
                raise Paused("the space is paused")
            for _, proved, right in opened:
                path = right.resource.path
                granted = space.keyring.seal_path(path) if space.keyring and path else path
                if granted is None or sum(map(len, granted)) > MAX_PATH_BYTES:
                    continue
                for own in space.grants:
                    view.widen(own, proved, granted)
            if not view.areas():
                raise Refused("the token names a path outside its issuer's grant, or outside this gateway's")
        except Refused as refusal:
            audit_writer.refused(str(refusal), refusal.namespace if isinstance(refusal, _Ended) else None)
            raise
        finally:
            audit_writer.flush()
        terms = self._terms(opened[0][2])
        return RequestView(view, audit_writer, space, token, terms, self._rechecker(text, host))

    def take_revocation(self, body: bytes) -> None:
        """Stores a UCAN revocation, or raises `Refused`.

        The signer must hold a live grant, or attach an unrevoked UCAN that rests on one and has the signer in
        its chain.
        """
        step, shown = ucan.read_revocation(body)
        assert step.signer is not None
        now, access = self._clock(), self._store.access_store.access
        # Each source is the grant's origin and the root token that the revocation's quota is charged to.
        sources = [
            (read.origin, b"")
            for space in self._store.spaces.all()
            for read in self._store.reads(space)
            if access.lapse(read, step.signer, (), now) is None
        ]
        rights = ucan.rights(ucan.parse(shown)) if shown and len(shown) <= MAX_TOKEN else []
        for right in rights:
            if (grant := self._grant_of(right)) is None:
                continue
            _, proved = grant
            is_in_chain = any(known.signer == step.signer for known in right.steps)
            if is_in_chain and not self._end_reason(right, proved):
                sources.append((proved.capability.origin, right.steps[0].id))
        if not sources:
            raise Refused("the signer holds no grant here; add 'ucan', a live UCAN that it issued under one")
        if not self._store.links.add_revocation(step.id, step.signer, *sources[0]):
            raise Refused("too many revocations have come under this grant; have it revoked")

    def _read(self, text: str) -> Token:
        if len(text) <= short.MAX_LENGTH:
            return short.read(text, self._secret_key, self._store.links)
        return read_token(text, self._key, self._domains, self._clock())

    def _terms(self, right: Right) -> Terms:
        link = self._store.links.get(link_name(right.steps[0].id))
        end = link.end if link else None
        return Terms(public_name(self._device), right.issuer == self._key, end, len(right.steps) > 1)

    def _live_rights(
        self, token: Token, audit_writer: AuditWriter
    ) -> Iterator[tuple[Space, ProvedGrant, Right]]:
        """Yields each right that rests on a live grant, with that grant. Raises `Refused` if none does."""
        refusal, found = Refused(_NO_GRANT), False
        for right in token.rights:
            if (grant := self._grant_of(right)) is None:
                continue
            space, proved = grant
            if not found:
                audit_writer.link = link_name(right.steps[0].id)
            if reason := self._end_reason(right, proved):
                refusal = _Ended(reason, space.namespace)
            else:
                found = True
                yield space, proved, right
        if not found:
            raise refusal

    def _grant_of(self, right: Right) -> tuple[Space, ProvedGrant] | None:
        """Returns the grant that the right names, live or not, or None unless it is the issuer's."""
        if right.resource.gateway != self._key:
            return None
        access = self._store.access_store.access
        is_own = right.issuer == self._key
        for space in self._store.spaces.all():
            # A sealed space is served only for this device's own tokens. A mirror's grant looks like a
            # member's, and a mirror must not be able to issue itself a token for the content in clear.
            if is_sealed(space.namespace) and not (is_own and space.keyring):
                continue
            for read in self._store.reads(space):
                if grant_id(read) != right.resource.grant:
                    continue
                proved = ProvedGrant(read, right.issuer, (), access.approvals if is_own else ())
                is_theirs = read.receiver == right.issuer or access.groups.has_named(
                    read.receiver, right.issuer
                )
                if is_theirs or proved.lapse(access, self._clock()) is None:
                    return space, proved
        return None

    def _end_reason(self, right: Right, proved: ProvedGrant) -> str | None:
        """Returns why the right's grant or link has ended, or None if both are live."""
        links, now = self._store.links, self._clock()
        if (lapse := proved.lapse(self._store.access_store.access, now)) is not None:
            return lapse.text
        for count, step in enumerate(right.steps, 1):
            if links.has_ended(step.id, [earlier.signer for earlier in right.steps[:count]]):
                return "the link was revoked"
        link = links.get(link_name(right.steps[0].id))
        return "the link has expired" if link and link.end <= now else None

    def _rechecker(self, text: str, host: str) -> Callable[[], RequestView | None]:
        """Returns a function that admits the token again during a long response.

        The function returns None, without checking, unless the links have changed or two seconds have passed.
        """
        last_time, last_revision = self._clock(), self._store.links.revision

        def recheck() -> RequestView | None:
            nonlocal last_time, last_revision
            now, revision = self._clock(), self._store.links.revision
            if revision == last_revision and abs(now - last_time) < 2 * SECOND:
                return None
            last_time, last_revision = now, revision
            return self.admit(text, host)

        return recheck
