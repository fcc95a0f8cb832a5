"""The commands that make, change and show groups."""

import re
from collections.abc import Iterable
from contextlib import suppress

from capabilities.errors import Invalid, Unauthorised
from capabilities.expressions import MAX_LENGTH, as_list, holds, ids_in, parse
from capabilities.group_drafts import Draft
from capabilities.group_versions import (
    Rule,
    SignedVersion,
    first_version,
    groups_among,
    identifier_of,
    member_of,
)
from capabilities.groups import MAX_NESTING, Groups
from capabilities.keys import is_group
from willowd.commands.group_exchange import adopt, check_group_name, group_file
from willowd.commands.parties import about_match, find_group, find_party, name_of, party_text
from willowd.device import LocalDevice
from willowd.errors import UserError
from willowd.formats import ids
from willowd.platform import shell
from willowd.reports.access import GroupReport, MemberReport
from willowd.reports.done import Done

ROLES = {"prove": Rule.SIGN, "grant": Rule.GRANT, "revoke": Rule.REVOKE, "admin": Rule.EVOLVE}

# The rest of a group's room is kept for removals.
_ROOM_TO_GROW = 0.75

# In a typed rule, whatever is no operator and no threshold's number names a device or a group.
_WORD = re.compile(r"/\s*[^\s&|()\[\],/]*|([^\s&|()\[\],/]+)")


def create(device: LocalDevice, name: str) -> Done:
    with device.grant_manager.lock:
        check_group_name(device, name, None, "choose another name")
        first = first_version(name, device.key.public, device.random)
        adopt(device, first.id, [first], name)
    return Done(ids.to_text(first.id), [f"add devices with {shell.command('group', 'add', name, 'ID')}"])


def add(device: LocalDevice, name: str, member: str, roles: list[str]) -> Done:
    with device.grant_manager.lock:
        group, party = find_group(device, name), find_party(device, member)
        draft, who, hints = (
            _draft(device, group),
            party_text(device, party),
            about_match(device, member, party),
        )
        _check_not_removed(device, draft, [member_of(party)])
        rules = {ROLES[role] for role in roles or ["prove"]}
        if Rule.EVOLVE in rules and as_list(draft.rule(Rule.SIGN)) is not None:
            rules.add(Rule.SIGN)
        for rule in sorted(rules):
            if as_list(draft.rule(rule)) is None:
                hints.append(
                    f"{who} alone satisfies '{rule}', where others need several; to change that, "
                    "use 'willowd group rule'"
                )
            draft.add(rule, member_of(party))
        if is_group(party) and not device.store.access_store.groups.chain(party):
            hints.append("this device does not know that group yet; import it to see its members")
        return _change(device, group, draft, f"added {who} to {name}", hints)


def remove(device: LocalDevice, name: str, member: str) -> Done:
    with device.grant_manager.lock:
        group, party = find_group(device, name), find_party(device, member)
        groups, draft, who = (
            device.store.access_store.groups,
            _draft(device, group),
            party_text(device, party),
        )
        if member_of(party) not in draft.removed:
            named = {m for version in groups.chain(group) for m in version.named()}
            if member_of(party) not in named.union(*(groups.named_below(group, rule) for rule in Rule)):
                raise UserError(
                    f"{who} is not in {name}; {shell.command('group', 'show', name)} lists who is"
                )
            draft.remove(member_of(party))
        hint = "other devices let it read until they hear of this, at their next sync with one that has"
        return _change(device, group, draft, f"removed {who} from {name}, for good", [hint])


def rule(device: LocalDevice, name: str, which: str, expression: str) -> Done:
    hints: list[str] = []

    def spell_out(word: re.Match[str]) -> str:
        if not word[1]:
            return word[0]
        party = find_party(device, word[1])
        hints.extend(about_match(device, word[1], party))
        return member_of(party)

    with device.grant_manager.lock:
        group = find_group(device, name)
        draft = _draft(device, group)
        try:
            # What is too long is refused before any of its words is looked up.
            text = (
                _WORD.sub(spell_out, " ".join(expression.split()))
                if len(expression) <= MAX_LENGTH
                else expression
            )
            _check_not_removed(device, draft, ids_in(parse(text)))
        except Invalid as error:
            raise UserError(f"{error}; write it as in 'A & (B | C)' or '[A, B, C]/2', in quotes") from None
        draft.rules[which] = text
        return _change(device, group, draft, f"set the rule '{which}' of {name}", hints)


def show(device: LocalDevice, name: str) -> GroupReport:
    group, groups = find_group(device, name), device.store.access_store.groups
    draft, branches = Draft(groups, group), groups.branches(group)
    members = []
    for member in dict.fromkeys(
        m for rule in Rule for m in ids_in(draft.rule(rule)) if m not in draft.removed
    ):
        alone = [role for role, rule in ROLES.items() if holds(draft.rule(rule), member.__eq__)]
        if "admin" in alone:
            alone = [role for role in ROLES if role != "prove" or role in alone]
        jointly = [
            role for role, rule in ROLES.items() if member in ids_in(draft.rule(rule)) and role not in alone
        ]
        party = identifier_of(member)
        kind = "group" if is_group(party) else "device"
        members.append(MemberReport(ids.to_text(party), name_of(device, party), kind, alone, jointly))
    return GroupReport(
        name=name_of(device, group) or groups.chain(group)[0].body.name,
        id=ids.to_text(group),
        version=max(head.number for head in groups.heads(group)),
        forked=len(branches) > 1,
        rules={rule: ids.rule_text(text) for rule, text in sorted(draft.rules.items())},
        members=members,
        removed=sorted(ids.to_text(identifier_of(member)) for member in draft.removed),
        devices=list(map(ids.to_text, groups.members(group))),
    )


def _draft(device: LocalDevice, group: bytes) -> Draft:
    groups = device.store.access_store.groups
    if not groups.branches(group):
        raise UserError(
            "this group has grown too large, and admits nobody; make a new one, and grant to that"
        )
    return Draft(groups, group)


def _check_not_removed(device: LocalDevice, draft: Draft, members: Iterable[str]) -> None:
    for member in draft.removed.intersection(members):
        raise UserError(
            f"{party_text(device, identifier_of(member))} was removed from this group, which is for good; "
            "start the device afresh with another --home, or a grant of its own"
        )


def _change(device: LocalDevice, group: bytes, draft: Draft, done: str, hints: list[str]) -> Done:
    """Applies the draft if this device may do so alone, and otherwise returns it as a proposal to sign."""
    groups, me = device.store.access_store.groups, device.key.public
    branches = groups.branches(group)
    if len(branches) == 1 and not draft.removes and draft.rules == dict(branches[0].body.rules):
        return Done(hints=["the group is like that already"])
    for under in (Rule.EVOLVE, Rule.GRANT, Rule.REVOKE) if len(branches) == 1 else (Rule.EVOLVE,):
        if groups.allows(group, under, [me]):
            signed = draft.version(under, device.random).signed_by(device.key)
            with suppress(Unauthorised):
                _check_outcome(groups, signed)
                adopt(device, group, [signed])
                return Done(hints=[done + (", which ends its fork" if len(branches) > 1 else ""), *hints])
    if member_of(me) not in groups.named_below(group, Rule.EVOLVE):
        forked = "the group has forked, and only an admin can end that" if len(branches) > 1 else None
        raise UserError(
            f"{forked or 'the roles of this device do not allow that change'}; ask one of the group's admins"
        )
    proposal = draft.version(Rule.EVOLVE, device.random).signed_by(device.key)
    _check_outcome(groups, proposal)
    hint = (
        "nothing has changed yet: this needs more signers. Save the output, "
        "and have them run 'willowd approve FILE'"
    )
    return Done(group_file(device, group, proposal=proposal).text(), [hint])


def _check_outcome(groups: Groups, signed: SignedVersion) -> None:
    """Raises `Unauthorised` if a version exceeds its rule, and `UserError` if it would break the group."""
    try:
        version = groups.place(signed)
    except Unauthorised:
        raise
    except Invalid as error:
        raise UserError(f"{error}; put some members into a group of their own, and add that") from None
    if not holds(version.rule(Rule.EVOLVE), lambda member: member not in version.removed):
        raise UserError(
            "nobody could change the group after that; first add an admin, or change the rule 'evolve'"
        )
    if Groups([*groups, version]).fullness(version.group) > (1 if version.body.removes else _ROOM_TO_GROW):
        raise UserError(
            "this group has had all the versions that it can hold; make a new one, and grant to that"
        )
    added = version.named(Rule.SIGN) - version.parents[0].named(Rule.SIGN)
    if version.body.under is Rule.GRANT and any(
        version.signers & groups.named_below(inner, Rule.SIGN) for inner in groups_among(added)
    ):
        raise Unauthorised("a granter would admit itself")
    before = {m for parent in version.parents for m in parent.named(Rule.SIGN)}
    level = set(groups_among(version.named(Rule.SIGN) - version.removed - before))
    for _ in range(MAX_NESTING - 1):
        if version.group in level:
            raise UserError(
                "the group would be inside itself; add the devices or groups that you mean directly"
            )
        heads = [head for inner in level for head in groups.heads(inner)]
        level = {inner for head in heads for inner in groups_among(head.named(Rule.SIGN) - head.removed)}
    if level:
        raise UserError(f"groups would lie more than {MAX_NESTING} deep; add an inner one directly")
