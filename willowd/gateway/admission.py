"""The one rule: a token opens no more than its root issuer's live grant, and only through a view."""

from collections.abc import Callable, Collection, Iterator

from capabilities.meadowcap import is_sealed
from capabilities.paths import MAX_PATH_BYTES
from capabilities.proofs import ProvedGrant
from capabilities.timestamps import SECOND
from store.peer.audit_writer import AuditWriter
from store.peer.view import View
from store.state.links import link_name
from store.state.spaces import Space
from willowd.device import LocalDevice
from willowd.gateway.request_view import RequestView
from willowd.tokens import ucan
from willowd.tokens.base import MAX_TOKEN, Refused, Right, Token, grant_id
from willowd.tokens.detect import read_token

_NO_GRANT = "the token's issuer holds no grant that this gateway serves under that name"


class _Ended(Refused):
    def __init__(self, reason: str, namespace: bytes) -> None:
        super().__init__(reason)
        self.namespace = namespace


class Admission:
    def __init__(self, device: LocalDevice, domains: Collection[str]) -> None:
        self._store = device.store
        self._key = device.key.public
        self._clock = device.clock
        self._domains = domains

    def admit(self, text: str, host: str) -> RequestView:
        """Raises `Refused`, and logs that."""
        audit_writer = AuditWriter(self._store, host, self._clock)
        try:
            token = read_token(text, self._key, self._domains, self._clock())
            view, opened = (
                View(self._store, audit_writer, self._clock),
                list(self._honoured(token, audit_writer)),
            )
            space = opened[0][0]
            if any(other.namespace != space.namespace for other, _, _ in opened):
                raise Refused("the token names more than one space")
            for _, proved, right in opened:
                path = right.resource.path
                granted = space.keyring.seal_path(path) if space.keyring and path else path
                for own in (
                    space.grants if granted is not None and sum(map(len, granted)) <= MAX_PATH_BYTES else ()
                ):
                    view.widen(own, proved, granted or ())
            if not view.areas():
                raise Refused("the token names a path outside its issuer's grant, or outside this gateway's")
        except Refused as refusal:
            audit_writer.refused(str(refusal), refusal.namespace if isinstance(refusal, _Ended) else None)
            raise
        finally:
            audit_writer.flush()
        return RequestView(view, audit_writer, space, token, self._watch(text, host))

    def take_revocation(self, body: bytes) -> None:
        """From whoever holds a grant; or from anyone who shows a UCAN of theirs that rests on one."""
        step, shown = ucan.read_revocation(body)
        assert step.signer is not None
        now, access = self._clock(), self._store.access_store.access
        sources = [
            (read.origin, b"")
            for space in self._store.spaces.all()
            for read in self._store.reads(space)
            if access.lapse(read, step.signer, (), now) is None
        ]
        for right in ucan.rights(ucan.parse(shown)) if shown and len(shown) <= MAX_TOKEN else ():
            grant = self._grant_of(right)
            if (
                grant
                and step.signer in (known.signer for known in right.steps)
                and not self._ending(right, grant[1])
            ):
                sources.append((grant[1].capability.origin, right.steps[0].id))
        if not sources:
            raise Refused("the signer holds no grant here; add 'ucan', a live UCAN that it issued under one")
        if not self._store.links.end_as_told(step.id, step.signer, *sources[0]):
            raise Refused("too many revocations have come under this grant; have it revoked")

    def _honoured(
        self, token: Token, audit_writer: AuditWriter
    ) -> Iterator[tuple[Space, ProvedGrant, Right]]:
        """At least one."""
        refusal, found = Refused(_NO_GRANT), False
        for right in token.rights:
            if (grant := self._grant_of(right)) is None:
                continue
            audit_writer.link = audit_writer.link if found else link_name(right.steps[0].id)
            if ending := self._ending(right, grant[1]):
                refusal = _Ended(ending, grant[0].namespace)
            else:
                found = True
                yield *grant, right
        if not found:
            raise refusal

    def _grant_of(self, right: Right) -> tuple[Space, ProvedGrant] | None:
        """Live or not, so long as it is the issuer's."""
        access, is_own = self._store.access_store.access, right.issuer == self._key
        for space in self._store.spaces.all() if right.resource.gateway == self._key else ():
            # A mirror's grant is as good as a member's, and must not get it the content in clear.
            if is_sealed(space.namespace) and not (is_own and space.keyring):
                continue
            for read in self._store.reads(space):
                proved = ProvedGrant(read, right.issuer, (), access.approvals if is_own else ())
                is_theirs = read.receiver == right.issuer or access.groups.has_named(
                    read.receiver, right.issuer
                )
                if grant_id(read) == right.resource.grant and (
                    is_theirs or proved.lapse(access, self._clock()) is None
                ):
                    return space, proved
        return None

    def _ending(self, right: Right, proved: ProvedGrant) -> str | None:
        links, now = self._store.links, self._clock()
        if (lapse := proved.lapse(self._store.access_store.access, now)) is not None:
            return lapse.text
        for count, step in enumerate(right.steps, 1):
            if links.has_ended(step.id, [earlier.signer for earlier in right.steps[:count]]):
                return "the link was revoked"
        link = links.get(link_name(right.steps[0].id))
        return "the link has expired" if link and link.end <= now else None

    def _watch(self, text: str, host: str) -> Callable[[], RequestView | None]:
        """For long answers: admits the token anew whenever the verdict may have changed."""
        last = self._clock(), self._store.links.revision

        def again() -> RequestView | None:
            nonlocal last
            now = self._clock(), self._store.links.revision
            if now[1] == last[1] and abs(now[0] - last[0]) < 2 * SECOND:
                return None
            last = now
            return self.admit(text, host)

        return again
