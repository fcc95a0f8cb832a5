"""The commands that exchange groups as files: `export`, `import`, `request` and `approve`."""

from collections.abc import Iterable, Iterator, Sequence

from capabilities import approvals
from capabilities.approvals import Approval, Petition
from capabilities.encoding import MAX_NUMBER
from capabilities.errors import Invalid
from capabilities.group_versions import Rule, SignedVersion, Version, identifier_of, member_of
from capabilities.groups import Groups
from capabilities.keys import is_group
from willowd.commands.parties import find_group, name_of, party_text
from willowd.device import LocalDevice
from willowd.errors import UserError
from willowd.formats import ids
from willowd.formats.group_files import MAX_FILE, GroupFile, parse_group_file
from willowd.formats.text import decode_typed, is_group_name, local_time_text
from willowd.platform import shell
from willowd.reports.done import Done


def export(device: LocalDevice, name: str) -> Done:
    return Done(
        group_file(device, find_group(device, name)).text(),
        ["the other device takes this with 'willowd group import FILE'"],
    )


def request(device: LocalDevice, name: str, lifetime: int) -> Done:
    group = find_group(device, name)
    petition = Petition(group, device.key.public, min(device.clock() + lifetime, MAX_NUMBER))
    hint = (
        f"this asks for access until {local_time_text(petition.end)}. "
        "Save the output, have the signers run "
        "'willowd approve FILE', and take what they print with 'willowd group import FILE'"
    )
    return Done(group_file(device, group, petition=petition).text(), [hint])


def import_(device: LocalDevice, name: str | None, body: Iterable[bytes]) -> Done:
    file = _read(body)
    with device.grant_manager.lock:
        groups = _groups_with(device, file)
        name = name_of(device, file.group) or file.name if name is None else name
        check_group_name(device, name, file.group, "give this one a name with --as NAME")
        if file.proposal and file.proposal.id not in groups.extended([file.proposal]):
            raise UserError(
                "the change in this file needs more signers; have them run 'willowd approve FILE'"
            )
        if file.petition:
            _check_running(device, file.petition)
            if file.petition.device != device.key.public:
                raise UserError("this request is another device's; sign it with 'willowd approve FILE'")
        adopt(device, file.group, [*file.versions, *filter(None, [file.proposal])], name)
        groups = device.store.access_store.groups
        hints = [f"the group {name} is at version {max(head.number for head in groups.heads(file.group))}"]
        if file.petition:
            hints.append(_take_approvals(device, file.petition, file.approvals))
        if len(groups.branches(file.group)) > 1:
            hints.append(f"it has forked; see {shell.command('group', 'show', name)}")
    return Done(ids.to_text(file.group), hints)


def review(device: LocalDevice, body: Iterable[bytes]) -> list[str]:
    """Returns a description of what `approve` would sign."""
    return list(_describe(device, _read(body)))


def approve(device: LocalDevice, body: Iterable[bytes]) -> Done:
    file = _read(body)
    with device.grant_manager.lock:
        hints = list(_describe(device, file))
        adopt(device, file.group, file.versions)
        if file.petition:
            signed = (*file.approvals, approvals.approve(device.key, file.petition))
            reply = group_file(
                device, file.group, petition=file.petition, signed=tuple(dict.fromkeys(signed))
            )
            hints.append(
                "signed; pass the output to the next signer, or back for 'willowd group import FILE'"
            )
            return Done(reply.text(), hints)
        assert file.proposal is not None
        proposal = file.proposal.signed_by(device.key)
        adopt(device, file.group, [proposal])
    if proposal.id in device.store.access_store.groups:
        hints.append(
            "signed, and the change is made; it spreads by sync, or by 'willowd group import' of the output"
        )
        return Done(group_file(device, file.group).text(), hints)
    hints.append("signed; it needs more signers, so pass the output to the next")
    return Done(group_file(device, file.group, proposal=proposal).text(), hints)


def adopt(
    device: LocalDevice, group: bytes, versions: Sequence[SignedVersion], name: str | None = None
) -> None:
    """Stores versions of a group, and its name if one is given, and updates the grants that follow it."""
    device.store.news.learn(versions, [group])
    if name is not None:
        device.store.access_store.set_name(group, name)
    device.grant_manager.maintain()


def group_file(
    device: LocalDevice,
    group: bytes,
    *,
    proposal: SignedVersion | None = None,
    petition: Petition | None = None,
    signed: tuple[Approval, ...] = (),
) -> GroupFile:
    groups = device.store.access_store.groups
    named = map(identifier_of, groups.place(proposal).named()) if proposal else ()
    versions = tuple(version.signed for version in groups.closure([group, *named]))
    name = name_of(device, group) or groups.chain(group)[0].body.name
    return GroupFile(name, group, versions, proposal, petition, signed)


def check_group_name(device: LocalDevice, name: str, group: bytes | None, remedy: str) -> None:
    if not is_group_name(name):
        raise UserError(
            f"'{name}' cannot name a group, which takes up to 29 letters, digits and . _ - @; {remedy}"
        )
    if device.store.access_store.names().get(name, group) != group:
        raise UserError(f"another group, or a contact, is called '{name}' here; {remedy}")


def _read(body: Iterable[bytes]) -> GroupFile:
    data = bytearray()
    for piece in body:
        data += piece
        if len(data) > MAX_FILE:
            raise UserError("that is too large for a group file; give one from 'willowd group export'")
    return parse_group_file(decode_typed(bytes(data)))


def _groups_with(device: LocalDevice, file: GroupFile) -> Groups:
    """Returns the known groups plus the file's versions, unstored. Raises `UserError` for a bad file."""
    groups = device.store.access_store.groups.extended(file.versions)
    try:
        for signed in file.versions:
            if signed.id not in groups:
                groups.check(signed)
        about = {file.group} if groups.chain(file.group) else set()
        if file.proposal:
            about.add(groups.place(file.proposal).group)
        about.update(p.group for p in (file.petition, *(a.petition for a in file.approvals)) if p)
        if about != {file.group} or not groups.chain(file.group) or (file.proposal and file.petition):
            raise Invalid("its parts do not belong together")
    except Invalid as error:
        raise UserError(f"this group file is not valid ({error}); ask for a new one") from None
    return groups


def _describe(device: LocalDevice, file: GroupFile) -> Iterator[str]:
    """Yields what signing the file would do. Raises `UserError` if this device should not sign it."""
    groups, me = _groups_with(device, file), member_of(device.key.public)
    if not file.petition and not file.proposal:
        raise UserError("there is nothing to sign in this file; take it with 'willowd group import FILE'")
    rule = groups.place(file.proposal).body.under if file.proposal else Rule.SIGN
    if me not in groups.named_below(file.group, rule):
        raise UserError(f"this device has no say in the group's rule '{rule}'; pass the file to one that has")
    group = party_text(device, file.group)
    if file.petition:
        _check_running(device, file.petition)
        if groups.admits(file.group, device.key.public):
            raise UserError(
                "this device proves the group alone, so its approval would not count; "
                "add the other device with 'willowd group add'"
            )
        asker, end = ids.to_text(file.petition.device), local_time_text(file.petition.end)
        yield f"this lets the device {asker} read as the group {group} until {end}"
    elif file.proposal:
        version = groups.place(file.proposal)
        if version.id not in groups and set(version.parents) != set(groups.heads(file.group)):
            raise UserError(
                "the group has changed since this was proposed; ask for the change to be proposed again"
            )
        yield from _changes(version, group)


def _changes(version: Version, group: str) -> Iterator[str]:
    yield f"this makes version {version.number} of the group {group}"
    rules = dict(version.body.rules)
    for name in sorted({name for v in (version, *version.parents) for name in v.rules}):
        if any(parent.rule(name) != version.rule(name) for parent in version.parents):
            for parent in version.parents:
                yield f"  {name} was: {ids.rule_text(dict(parent.body.rules).get(name, 'nobody'))}"
            yield f"  {name} becomes: {ids.rule_text(rules.get(name, 'nobody'))}"
    for member in version.body.removes:
        yield f"  removed for good: {ids.rule_text(member)}"


def _check_running(device: LocalDevice, petition: Petition) -> None:
    if petition.end <= device.clock():
        raise UserError(
            f"this request ended at {local_time_text(petition.end)}; "
            "make a new one with 'willowd group request'"
        )
    if is_group(petition.device):
        raise UserError("this request names no device; ask for one from 'willowd group request'")


def _take_approvals(device: LocalDevice, petition: Petition, signed: Iterable[Approval]) -> str:
    access_store, now = device.store.access_store, device.clock()
    access_store.add_approvals((approval for approval in signed if approval.petition == petition), now)
    access, me = access_store.access, device.key.public
    if access.groups.admits(petition.group, me, approvals.approvers(access.approvals, me, now)):
        return f"this device may read as that group until {local_time_text(petition.end)}"
    return "the approvals so far are not enough; have another signer run 'willowd approve FILE'"
