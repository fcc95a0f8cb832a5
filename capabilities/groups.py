"""The groups that a device knows: which versions count, and whom they admit."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from capabilities.errors import Invalid, Malformed, Unauthorised
from capabilities.expressions import holds
from capabilities.group_versions import (
    Rule,
    SignedVersion,
    Version,
    decode_body,
    follow,
    groups_among,
    identifier_of,
    member_of,
)

# Groups within groups. Anything deeper counts as false, and so does a cycle.
MAX_NESTING = 8
# Ids looked at to answer one question.
MAX_STEPS = 100_000
# A group that outgrows either admits nobody, since a removal might not reach it any more.
MAX_VERSIONS = 512
MAX_GROUP_BYTES = 512 * 1024


class _TooIntricate(Unauthorised):
    def __init__(self) -> None:
        super().__init__("the groups' rules are too intricate to check")


@dataclass
class _Question:
    """Whether some signers satisfy a rule."""

    steps: Iterator[int] = field(default_factory=lambda: iter(range(MAX_STEPS)))
    device: str | None = None  # for whom they sign
    approvers: Mapping[bytes, frozenset[str]] = field(default_factory=dict)  # further signers, by group
    version: bytes = b""  # what they have signed
    ever: bool = False  # any version of a group within will do, not only the newest
    answers: dict[object, bool] = field(default_factory=dict)


class Groups:
    """Does not change once made. It depends on which versions it was given, not on their order."""

    def __init__(self, versions: Iterable[Version] = ()) -> None:
        self._versions: dict[bytes, Version] = {}
        self._chains: dict[bytes, list[Version]] = {}
        self._branches: dict[tuple[bytes, int], list[Version]] = {}
        self._admitted: dict[bytes, list[bytes]] = {}
        for version in versions:
            self._append(version)

    @classmethod
    def trusting(cls, checked: Iterable[SignedVersion]) -> "Groups":
        """From versions that were accepted before, in that order."""
        groups = cls()
        for signed in checked:
            groups._append(groups.place(signed))
        return groups

    def __contains__(self, version: bytes) -> bool:
        return version in self._versions

    def __iter__(self) -> Iterator[Version]:
        """Each after those that it rests on."""
        return iter(self._versions.values())

    def extended(self, offered: Iterable[SignedVersion]) -> "Groups":
        """With those that can be verified from their base. Each must come after those that it rests on."""
        fresh = [signed for signed in offered if signed.id not in self]
        grown = Groups(self) if fresh else self
        for signed in fresh:
            with suppress(Invalid):
                if signed.id not in grown:
                    grown._append(grown.check(signed))
        return grown if len(grown._versions) > len(self._versions) else self

    def place(self, signed: SignedVersion) -> Version:
        body = decode_body(signed.body)
        if not all(parent in self for parent in body.parents):
            raise Malformed("a version follows one that is not known")
        return follow([self._versions[parent] for parent in body.parents], signed, body)

    def check(self, signed: SignedVersion) -> Version:
        version = self.place(signed)
        if self.is_overgrown(version.group):
            raise Unauthorised("the group has too many versions")
        signed.verify()
        if not self._satisfy(version.parents, version.body.under, version.signers, _Question(ever=True)):
            raise Unauthorised(f"a version's signers do not satisfy the rule '{version.body.under}'")
        return version

    def chain(self, group: bytes) -> Sequence[Version]:
        return self._chains.get(group, ())

    def heads(self, group: bytes) -> list[Version]:
        followed = {parent for version in self.chain(group) for parent in version.parents}
        return [version for version in self.chain(group) if version not in followed]

    def branches(self, group: bytes) -> list[Version]:
        """The versions that must all admit a device. More than one is a fork."""
        try:
            return self._find_branches(group, 0, _Question())
        except _TooIntricate:
            return []

    def fullness(self, group: bytes) -> float:
        chain = self.chain(group)
        return max(len(chain) / MAX_VERSIONS, sum(len(v.signed.body) for v in chain) / MAX_GROUP_BYTES)

    def is_overgrown(self, group: bytes) -> bool:
        return self.fullness(group) > 1

    def allows(self, group: bytes, rule: Rule, signers: Iterable[bytes]) -> bool:
        branches = self.branches(group)
        return bool(branches) and self._satisfy(branches, rule, _members(signers), _Question())

    def admits(self, group: bytes, device: bytes, approvers: Mapping[bytes, Iterable[bytes]] = {}) -> bool:
        """`approvers` are, by group, those who have approved of this device."""
        # One who needs no second could otherwise pass the group's grants on, as no prover may.
        counted = {
            approved: _members(key for key in keys if not self.admits(approved, key))
            for approved, keys in approvers.items()
        }
        question = _Question(device=member_of(device), approvers=counted)
        with suppress(_TooIntricate):
            return self._proves(group, _members([device]), frozenset(), 0, question)
        return False

    def members(self, group: bytes) -> list[bytes]:
        """The devices that prove it alone."""
        if group not in self._admitted:
            named = self.named_below(group, Rule.SIGN)
            devices = sorted(identifier_of(member) for member in named if not member.startswith("darc:"))
            self._admitted[group] = [device for device in devices if self.admits(group, device)]
        return self._admitted[group]

    def named_below(self, group: bytes, rule: Rule) -> set[str]:
        """All ids that have a say in a rule, through any group within."""

        def named(within: bytes, name: Rule) -> set[str]:
            return {m for branch in self.branches(within) for m in branch.named(name) - branch.removed}

        direct = named(group, rule)
        within = _reach(groups_among(direct), lambda inner: groups_among(named(inner, Rule.SIGN)))
        return direct.union(*(named(inner, Rule.SIGN) for inner in within))

    def has_named(self, group: bytes, device: bytes) -> bool:
        """In any version, of it or of a group within."""
        return any(member_of(device) in version.named() for version in self.closure([group]))

    def closure(self, groups: Iterable[bytes]) -> list[Version]:
        """Every version of these groups, and of all that they have ever named."""
        return self._versions_of(groups, lambda version: groups_among(version.named()))

    def evidence(self, groups: Sequence[bytes], signers: Iterable[bytes]) -> list[Version]:
        """The part of the closure that bears on these signers: in a large team, few of its groups."""
        wanted = _members(signers)
        closure = self.closure(groups)
        wanted = wanted.union(*(version.signers for version in closure))
        for _ in range(MAX_NESTING):
            wanted |= {member_of(version.group) for version in closure if version.named(Rule.SIGN) & wanted}
        return self._versions_of(groups, lambda version: groups_among(version.named() & wanted))

    def to_vouch_for(self, group: bytes) -> list[bytes]:
        """Other groups' versions that rest on this one's present members, and must outlast them."""
        branches = self.branches(group)
        heads = self.heads(group)
        return sorted(
            version.id
            for version in self
            if not all(version.id in head.vouched for head in heads)
            and (helpers := self._delegates_of(version))
            and any(inner.group == group for inner in self.closure(helpers))
            and all(
                version.id in branch.vouched
                or self._satisfy([branch], Rule.SIGN, version.signers, _Question(version=version.id))
                for branch in branches
            )
        )

    def _append(self, version: Version) -> None:
        self._versions[version.id] = version
        self._chains.setdefault(version.group, []).append(version)

    def _versions_of(
        self, groups: Iterable[bytes], within: Callable[[Version], list[bytes]]
    ) -> list[Version]:
        reached = _reach(groups, lambda group: [inner for v in self.chain(group) for inner in within(v)])
        return [version for version in self if version.group in reached]

    def _delegates_of(self, version: Version) -> list[bytes]:
        return groups_among(m for parent in version.parents for m in parent.named(version.body.under))

    def _find_branches(self, group: bytes, depth: int, question: _Question) -> list[Version]:
        """A version signed through a group that has since dropped the signer may have been made afterwards.

        So it counts as a fork from the one before: whom it adds is not in, and whom it removes is out.
        """
        if (group, depth) not in self._branches:
            as_of: dict[Version, set[Version]] = {}
            for version in () if self.is_overgrown(group) else self.chain(group):
                before = set().union(*(as_of[parent] for parent in version.parents))
                unclouded = before == set(version.parents) and not self._delegates_of(version)
                asked = _Question(question.steps, version=version.id)
                if unclouded or self._all_hold(before, version.body.under, version.signers, depth, asked):
                    before = set() if version.body.under is Rule.EVOLVE else before - set(version.parents)
                as_of[version] = before | {version}
            found = set().union(*(as_of.get(head, ()) for head in self.heads(group)))
            self._branches[group, depth] = sorted(found, key=lambda version: (version.number, version.id))
        return self._branches[group, depth]

    def _satisfy(
        self, versions: Iterable[Version], rule: Rule, signers: frozenset[str], question: _Question
    ) -> bool:
        with suppress(_TooIntricate):
            return self._all_hold(versions, rule, signers, 0, question)
        return False

    def _all_hold(
        self,
        versions: Iterable[Version],
        rule: Rule,
        signers: frozenset[str],
        depth: int,
        question: _Question,
    ) -> bool:
        return all(self._holds(version, rule, signers, frozenset(), depth, question) for version in versions)

    def _holds(
        self,
        version: Version,
        rule: Rule,
        signers: frozenset[str],
        barred: frozenset[str],
        depth: int,
        question: _Question,
    ) -> bool:
        barred |= version.barred_from(rule)

        def is_true(member: str) -> bool:
            if next(question.steps, None) is None:
                raise _TooIntricate
            if member in barred or not member.startswith("darc:"):
                return member in signers and member not in barred
            return self._proves(identifier_of(member), signers, barred, depth + 1, question)

        return question.device not in barred and holds(version.rule(rule), is_true)

    def _proves(
        self, group: bytes, signers: frozenset[str], barred: frozenset[str], depth: int, question: _Question
    ) -> bool:
        if depth >= MAX_NESTING:
            return False
        signers |= question.approvers.get(group, frozenset())
        if (key := (group, signers, barred, depth)) not in question.answers:
            versions = (
                self.chain(group)[::-1] if question.ever else self._find_branches(group, depth, question)
            )
            # A vouch counts only for signers who were members just before it, whoever made it.
            verdicts = (
                any(
                    self._holds(then, Rule.SIGN, signers, barred, depth, question)
                    for then in (version, *version.vouched.get(question.version, ()))
                )
                for version in versions
            )
            question.answers[key] = any(verdicts) if question.ever else bool(versions) and all(verdicts)
        return question.answers[key]


def _members(keys: Iterable[bytes]) -> frozenset[str]:
    return frozenset(map(member_of, keys))


def _reach(starts: Iterable[bytes], next_to: Callable[[bytes], Iterable[bytes]]) -> set[bytes]:
    reached, pending = set(), list(starts)
    while pending:
        if (group := pending.pop()) not in reached:
            reached.add(group)
            pending += next_to(group)
    return reached
