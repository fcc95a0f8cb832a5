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

# This limits how deeply groups nest. A deeper group counts as false, and so does a cycle.
MAX_NESTING = 8
# This limits the ids that one evaluation may look at.
MAX_STEPS = 100_000
# A group that exceeds either limit admits nobody, because it could no longer accept a removal.
MAX_VERSIONS = 512
MAX_GROUP_BYTES = 512 * 1024


class _TooManySteps(Unauthorised):
    """An evaluation looked at more than `MAX_STEPS` ids."""

    def __init__(self) -> None:
        super().__init__("the groups' rules are too intricate to check")


@dataclass
class _Evaluation:
    """Owns the step budget and cached answers of one check that signers satisfy a rule, on one thread."""

    steps: Iterator[int] = field(default_factory=lambda: iter(range(MAX_STEPS)))
    device: str | None = None  # This is the device whose membership is being checked.
    # These approvers count as extra signers, each for one group.
    approvers: Mapping[bytes, frozenset[str]] = field(default_factory=dict)
    version: bytes = b""  # This is the id of the version that the signers signed.
    any_version: bool = False  # If set, any version of a nested group counts, not only its current branches.
    answers: dict[object, bool] = field(default_factory=dict)


class Groups:
    """Owns a set of group versions, and answers whom each group admits.

    The set does not change once it is built, and the answers do not depend on the order of its versions. Only
    caches are filled later, so any thread may use it without a lock.
    """

    def __init__(self, versions: Iterable[Version] = ()) -> None:
        self._versions: dict[bytes, Version] = {}
        self._chains: dict[bytes, list[Version]] = {}
        self._branches: dict[tuple[bytes, int], list[Version]] = {}
        self._admitted: dict[bytes, list[bytes]] = {}
        for version in versions:
            self._append(version)

    @classmethod
    def unchecked(cls, checked: Iterable[SignedVersion]) -> "Groups":
        """Builds the set from versions that were accepted before, in that order. It checks no signature."""
        groups = cls()
        for signed in checked:
            groups._append(groups.place(signed))
        return groups

    def __contains__(self, version: bytes) -> bool:
        return version in self._versions

    def __iter__(self) -> Iterator[Version]:
        """Yields each version after the versions that it depends on."""
        return iter(self._versions.values())

    def extended(self, offered: Iterable[SignedVersion]) -> "Groups":
        """Returns a set that also has the valid offered versions, or this same set if none is new.

        Each version must come after the versions that it depends on. Invalid ones are skipped.
        """
        fresh = [signed for signed in offered if signed.id not in self]
        grown = Groups(self) if fresh else self
        for signed in fresh:
            with suppress(Invalid):
                if signed.id not in grown:
                    grown._append(grown.check(signed))
        return grown if len(grown._versions) > len(self._versions) else self

    def place(self, signed: SignedVersion) -> Version:
        """Decodes a version and links it to its known parents. It checks no signature and stores nothing."""
        body = decode_body(signed.body)
        if not all(parent in self for parent in body.parents):
            raise Malformed("a version follows one that is not known")
        return follow([self._versions[parent] for parent in body.parents], signed, body)

    def check(self, signed: SignedVersion) -> Version:
        """Returns the decoded version, or raises `Invalid` if it, a signature or a signer's right is bad."""
        version = self.place(signed)
        if self.is_too_large(version.group):
            raise Unauthorised("the group has too many versions")
        signed.verify()
        if not self._satisfy(
            version.parents, version.body.under, version.signers, _Evaluation(any_version=True)
        ):
            raise Unauthorised(f"a version's signers do not satisfy the rule '{version.body.under}'")
        return version

    def chain(self, group: bytes) -> Sequence[Version]:
        """Returns every known version of the group, parents first."""
        return self._chains.get(group, ())

    def heads(self, group: bytes) -> list[Version]:
        """Returns the group's versions that no known version follows."""
        followed = {parent for version in self.chain(group) for parent in version.parents}
        return [version for version in self.chain(group) if version not in followed]

    def branches(self, group: bytes) -> list[Version]:
        """Returns the versions that must all admit a device. More than one means that the group has forked.

        The list is empty if the group is unknown, too large, or too complex to check.
        """
        try:
            return self._find_branches(group, 0, _Evaluation())
        except _TooManySteps:
            return []

    def fullness(self, group: bytes) -> float:
        """Returns the fraction that the group uses of its version limit or byte limit, whichever is more."""
        chain = self.chain(group)
        return max(len(chain) / MAX_VERSIONS, sum(len(v.signed.body) for v in chain) / MAX_GROUP_BYTES)

    def is_too_large(self, group: bytes) -> bool:
        return self.fullness(group) > 1

    def allows(self, group: bytes, rule: Rule, signers: Iterable[bytes]) -> bool:
        """Returns True if the signers together satisfy `rule` in every branch of the group."""
        branches = self.branches(group)
        return bool(branches) and self._satisfy(branches, rule, _members(signers), _Evaluation())

    def admits(self, group: bytes, device: bytes, approvers: Mapping[bytes, Iterable[bytes]] = {}) -> bool:
        """Returns True if the device satisfies the group's `sign` rule, alone or with its approvers.

        `approvers` maps each group to the keys that have approved this device for it.
        """
        # An approver that is admitted alone does not count. Otherwise it could pass the group's grants on to
        # any device, which no member may do.
        counted = {
            approved: _members(key for key in keys if not self.admits(approved, key))
            for approved, keys in approvers.items()
        }
        evaluation = _Evaluation(device=member_of(device), approvers=counted)
        with suppress(_TooManySteps):
            return self._proves(group, _members([device]), frozenset(), 0, evaluation)
        return False

    def members(self, group: bytes) -> list[bytes]:
        """Returns the devices that the group admits without approvals."""
        if group not in self._admitted:
            named = self.named_below(group, Rule.SIGN)
            devices = sorted(identifier_of(member) for member in named if not member.startswith("darc:"))
            self._admitted[group] = [device for device in devices if self.admits(group, device)]
        return self._admitted[group]

    def named_below(self, group: bytes, rule: Rule) -> set[str]:
        """Returns the ids that a rule names, directly or through nested groups, except removed ones."""

        def named(within: bytes, name: Rule) -> set[str]:
            return {m for branch in self.branches(within) for m in branch.named(name) - branch.removed}

        direct = named(group, rule)
        within = _reach(groups_among(direct), lambda inner: groups_among(named(inner, Rule.SIGN)))
        return direct.union(*(named(inner, Rule.SIGN) for inner in within))

    def has_named(self, group: bytes, device: bytes) -> bool:
        """Returns True if any version of the group, or of a group nested in it, names the device."""
        return any(member_of(device) in version.named() for version in self.closure([group]))

    def is_fully_known(self, group: bytes) -> bool:
        """Returns True if this set has a version of the group, and of each group that was nested in it."""
        nested = (inner for version in self.closure([group]) for inner in groups_among(version.named()))
        return all(map(self.chain, (group, *nested)))

    def has_removed(self, group: bytes, remover: bytes, device: bytes) -> bool:
        """Returns True if `remover` signed a version that dropped the device, or a group that it was in."""
        for version in self.closure([group]):
            if member_of(remover) in version.signers:
                before = {member for parent in version.parents for member in parent.named(Rule.SIGN)}
                dropped = {*version.body.removes, *(before - version.named(Rule.SIGN))}
                was_nested = any(self.has_named(inner, device) for inner in groups_among(dropped))
                if was_nested or member_of(device) in dropped:
                    return True
        return False

    def closure(self, groups: Iterable[bytes]) -> list[Version]:
        """Returns every version of these groups, and of all groups that were ever nested in them."""
        return self._versions_of(groups, lambda version: groups_among(version.named()))

    def evidence(self, groups: Sequence[bytes], signers: Iterable[bytes]) -> list[Version]:
        """Returns the part of the closure that a peer needs in order to check these signers.

        In a large team this leaves out most of the nested groups.
        """
        wanted = _members(signers)
        closure = self.closure(groups)
        wanted = wanted.union(*(version.signers for version in closure))
        for _ in range(MAX_NESTING):
            wanted |= {member_of(version.group) for version in closure if version.named(Rule.SIGN) & wanted}
        return self._versions_of(groups, lambda version: groups_among(version.named() & wanted))

    def to_vouch_for(self, group: bytes) -> list[bytes]:
        """Returns the ids of the versions that this group's next version must vouch for.

        The group's current members signed them on its behalf in other groups. A vouch keeps such a version in
        force after its signers have left.
        """
        branches = self.branches(group)
        heads = self.heads(group)

        def needs_vouch(version: Version) -> bool:
            if all(version.id in head.vouched for head in heads):
                return False
            delegates = self._delegates_of(version)
            if not delegates or not any(inner.group == group for inner in self.closure(delegates)):
                return False
            return all(
                version.id in branch.vouched
                or self._satisfy([branch], Rule.SIGN, version.signers, _Evaluation(version=version.id))
                for branch in branches
            )

        return sorted(version.id for version in self if needs_vouch(version))

    def _append(self, version: Version) -> None:
        self._versions[version.id] = version
        self._chains.setdefault(version.group, []).append(version)

    def _versions_of(
        self, groups: Iterable[bytes], within: Callable[[Version], list[bytes]]
    ) -> list[Version]:
        """Returns the versions of `groups`, and of every group that `within` leads to from them."""
        reached = _reach(groups, lambda group: [inner for v in self.chain(group) for inner in within(v)])
        return [version for version in self if version.group in reached]

    def _delegates_of(self, version: Version) -> list[bytes]:
        """Returns the groups that are named in the rule which the version's signers had to satisfy."""
        return groups_among(m for parent in version.parents for m in parent.named(version.body.under))

    def _find_branches(self, group: bytes, depth: int, evaluation: _Evaluation) -> list[Version]:
        """Computes and caches the group's branches.

        If a version was signed through a nested group that has since dropped the signer, it may have been
        signed after that removal. It therefore counts as a fork from its parent: the members that it adds are
        not admitted, and those that it removes stay out.
        """
        if (group, depth) not in self._branches:
            as_of: dict[Version, set[Version]] = {}
            chain = () if self.is_too_large(group) else self.chain(group)
            for version in chain:
                before = set().union(*(as_of[parent] for parent in version.parents))
                # With no fork and no nested group, the check that accepted the version still applies.
                is_direct = before == set(version.parents) and not self._delegates_of(version)
                recheck = _Evaluation(evaluation.steps, version=version.id)
                if is_direct or self._all_hold(before, version.body.under, version.signers, depth, recheck):
                    before = set() if version.body.under is Rule.EVOLVE else before - set(version.parents)
                as_of[version] = before | {version}
            found = set().union(*(as_of.get(head, ()) for head in self.heads(group)))
            self._branches[group, depth] = sorted(found, key=lambda version: (version.number, version.id))
        return self._branches[group, depth]

    def _satisfy(
        self, versions: Iterable[Version], rule: Rule, signers: frozenset[str], evaluation: _Evaluation
    ) -> bool:
        """Returns True if the signers satisfy `rule` in every version, and False if the steps run out."""
        with suppress(_TooManySteps):
            return self._all_hold(versions, rule, signers, 0, evaluation)
        return False

    def _all_hold(
        self,
        versions: Iterable[Version],
        rule: Rule,
        signers: frozenset[str],
        depth: int,
        evaluation: _Evaluation,
    ) -> bool:
        return all(
            self._holds(version, rule, signers, frozenset(), depth, evaluation) for version in versions
        )

    def _holds(
        self,
        version: Version,
        rule: Rule,
        signers: frozenset[str],
        barred: frozenset[str],
        depth: int,
        evaluation: _Evaluation,
    ) -> bool:
        """Returns True if the signers satisfy one version's rule. The ids in `barred` count as false."""
        barred |= version.barred_from(rule)

        def is_true(member: str) -> bool:
            if next(evaluation.steps, None) is None:
                raise _TooManySteps
            if member in barred:
                return False
            if not member.startswith("darc:"):
                return member in signers
            return self._proves(identifier_of(member), signers, barred, depth + 1, evaluation)

        return evaluation.device not in barred and holds(version.rule(rule), is_true)

    def _proves(
        self,
        group: bytes,
        signers: frozenset[str],
        barred: frozenset[str],
        depth: int,
        evaluation: _Evaluation,
    ) -> bool:
        """Returns True if the signers satisfy the `sign` rule of a group that is nested `depth` deep."""
        if depth >= MAX_NESTING:
            return False
        signers |= evaluation.approvers.get(group, frozenset())
        key = (group, signers, barred, depth)
        if key not in evaluation.answers:
            if evaluation.any_version:
                versions = self.chain(group)[::-1]
            else:
                versions = self._find_branches(group, depth, evaluation)
            # A vouch counts only for signers who were members just before it, whoever made it.
            verdicts = (
                any(
                    self._holds(then, Rule.SIGN, signers, barred, depth, evaluation)
                    for then in (version, *version.vouched.get(evaluation.version, ()))
                )
                for version in versions
            )
            if evaluation.any_version:
                evaluation.answers[key] = any(verdicts)
            else:
                evaluation.answers[key] = bool(versions) and all(verdicts)
        return evaluation.answers[key]


def _members(keys: Iterable[bytes]) -> frozenset[str]:
    return frozenset(map(member_of, keys))


def _reach(starts: Iterable[bytes], next_to: Callable[[bytes], Iterable[bytes]]) -> set[bytes]:
    """Returns `starts` and every group that is reached from them by following `next_to`."""
    reached, pending = set(), list(starts)
    while pending:
        if (group := pending.pop()) not in reached:
            reached.add(group)
            pending += next_to(group)
    return reached
