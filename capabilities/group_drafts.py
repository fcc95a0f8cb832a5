"""Drafting a group's next version."""

from collections.abc import Iterable
from contextlib import suppress

from capabilities import cbor
from capabilities.errors import Malformed
from capabilities.expressions import NOBODY, Expression, as_list, holds, parse
from capabilities.group_versions import Body, Rule, SignedVersion
from capabilities.groups import Groups
from capabilities.keys import Random


class Draft:
    """Owns the rules and removals of a group's next version while one thread edits them.

    A new draft admits only those whom every branch admits now, so signing it unchanged ends a fork.
    """

    def __init__(self, groups: Groups, group: bytes) -> None:
        self._groups = groups
        self._group = group
        branches = groups.branches(group)
        self.removed = frozenset[str]().union(*(branch.removed for branch in branches))
        self.rules: dict[str, str] = {}
        self.removes: list[str] = []
        for name in {name for branch in branches for name in branch.rules}:
            self._set_to_all_of(name, [dict(branch.body.rules).get(name) for branch in branches])

    def rule(self, name: str) -> Expression:
        return parse(self.rules[name]) if name in self.rules else NOBODY

    def add(self, name: str, member: str) -> None:
        """Adds `member` to the rule `name`, so that it satisfies the rule alone."""
        listed = as_list(self.rule(name))
        if holds(self.rule(name), member.__eq__):
            return
        if listed is None:
            self.rules[name] = f"({self.rules[name]}) | {member}"
        else:
            self._set_list(name, [*listed, member])

    def remove(self, member: str) -> None:
        """Marks `member` as removed, and drops it from every rule that is a plain list.

        It stays in the text of a more complex rule, where it counts as false.
        """
        self.removes.append(member)
        for name in list(self.rules):
            listed = as_list(self.rule(name))
            if listed and member in listed:
                self._set_list(name, [other for other in listed if other != member])

    def version(self, under: Rule, random: Random) -> SignedVersion:
        """Returns the draft as an unsigned version, whose signers must satisfy the rule `under`."""
        parents = tuple(sorted(head.id for head in self._groups.heads(self._group)))
        vouches = tuple(self._groups.to_vouch_for(self._group))
        body = Body(
            parents, under, tuple(sorted(self.rules.items())), tuple(self.removes), vouches, salt=random(16)
        )
        return SignedVersion(cbor.encode(body))

    def _set_to_all_of(self, name: str, rules: list[str | None]) -> None:
        """Sets a rule to require each branch's form of it. It stays unset if any branch lacks it."""
        texts = list(dict.fromkeys(filter(None, rules)))
        lists = [as_list(parse(text)) for text in texts]
        if None in rules:
            return
        if len(texts) == 1:
            self.rules[name] = texts[0]
        elif None in lists:
            joined = " & ".join(texts)
            # If the joined rule is too long, it stays unset and an admin must write it again.
            with suppress(Malformed):
                parse(joined)
                self.rules[name] = joined
        else:
            first, *others = (members or [] for members in lists)
            self._set_list(name, (member for member in first if all(member in other for other in others)))

    def _set_list(self, name: str, members: Iterable[str]) -> None:
        self.rules[name] = " | ".join(members)
        if not self.rules[name]:
            del self.rules[name]
