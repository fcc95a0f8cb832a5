"""The command `recovery`, which writes and refreshes the recovery file of a space."""

import os
from collections.abc import Container, Iterator

from msgspec.structs import replace

from capabilities.key_news import mark_of
from capabilities.keys import KEY_SIZE, SecretKey, digest
from capabilities.meadowcap import decode_capability
from capabilities.recovery import MAX_REVOKED, RecoveryKey
from capabilities.signed_notices import UNSIGNED
from store.fs import places
from store.state.spaces import MARKER, Space
from willowd.access.regrants import given_grants
from willowd.commands.output_files import check_directory_of, write_whole
from willowd.commands.overview import unaware_of_recovery_key
from willowd.commands.parties import party_text
from willowd.commands.targets import find_whole_space, spaces_inside
from willowd.device import LocalDevice
from willowd.errors import UserError
from willowd.formats.recovery_files import ListedGrant, RecoveryFile, parse_recovery_file, read_text
from willowd.formats.text import count_text
from willowd.platform import shell
from willowd.reports.done import Done


def recovery(device: LocalDevice, target: str, file: str, passphrase: str) -> Done:
    with device.grant_manager.lock:
        space = find_whole_space(device, target)
        _check_is_owner(device, space)
        check_place(device, file)
        if os.path.isdir(file):
            raise UserError(f"{file} is a directory; name a file in it")
        exists = os.path.lexists(file) and not (os.path.isfile(file) and os.path.getsize(file) == 0)
        found = parse_recovery_file(read_text(file), passphrase) if exists else _new_file(device, space)
        _check_is_for(device, space, found, is_new=not exists)
        written = write_file(device, space, file, found, passphrase)
    hints = [
        f"{'refreshed' if exists else 'wrote'} {file}, with {count_text(len(written.grants), 'grant')}"
        f"{' and a passphrase' if passphrase else ''}; "
        "run this again on the same file after you grant or revoke",
        "keep it away from this device. Whoever has it can take the space over, "
        "and it cannot be replaced if it is lost",
    ]
    hints += (
        f"this does not cover {inner.name}, a space of its own inside it, which needs a file of its own"
        for inner in spaces_inside(device, space, ())
    )
    if unaware := unaware_of_recovery_key(device, space):
        names = ", ".join(party_text(device, peer) for peer in unaware)
        hints.append(f"these devices follow a recovery only once they have synced with this one: {names}")
    return Done(hints=hints)


def write_file(
    device: LocalDevice, space: Space, file: str, old: RecoveryFile, passphrase: str
) -> RecoveryFile:
    """Writes a recovery file with the present grants, and announces its key once it has been read back."""
    announcement = announcement_for(device, space, SecretKey(old.seed))
    earlier = {(grant.receiver, grant.path): grant.reads for grant in old.grants}
    grants = []
    for grant in _live_grants(device, space):
        # A device that has missed a recovery knows its grant only as it was in an earlier space.
        reads = [read for read in earlier.get((grant.receiver, grant.path), ()) if _is_elsewhere(read, space)]
        grants.append(replace(grant, reads=(*reads, *grant.reads)))
    revoked = revoked_marks(device, old, [space.namespace])
    new = replace(old, name=space.name, announcement=announcement, grants=tuple(grants), revoked=revoked)

    def read_back(draft: str) -> None:
        if parse_recovery_file(read_text(draft), passphrase) != new:
            raise UserError(f"{file} did not read back as it was written; choose another disk")

    write_whole(file, [new.text(passphrase, device.random).encode()], read_back, mode=0o600)
    device.store.news.learn([announcement])
    device.store.recovery.note_written(space.namespace, _fingerprint(device, space))
    return new


def revoked_marks(device: LocalDevice, found: RecoveryFile, spaces: Container[bytes]) -> tuple[bytes, ...]:
    """Returns the marks of the grants that are revoked by the file, or as this device has heard."""
    return tuple(dict.fromkeys((*found.revoked, *_revoked_here(device, spaces))))[:MAX_REVOKED]


def _revoked_here(device: LocalDevice, spaces: Container[bytes]) -> list[bytes]:
    ended = (revocation.capability for revocation in device.store.access_store.revocations.by_id.values())
    return [mark_of(capability) for capability in ended if capability.namespace in spaces]


def announcement_for(device: LocalDevice, space: Space, key: SecretKey) -> RecoveryKey:
    seed = device.store.spaces.secret(space.namespace)
    assert seed is not None, "only the owner announces a key"
    return RecoveryKey(UNSIGNED, space.namespace, key.public).signed_by(SecretKey(seed))


def check_place(device: LocalDevice, file: str) -> None:
    """Raises `UserError` unless the file's directory exists, and lies in no synced folder of any home."""
    place = places.real_path(file)
    folders = {
        places.real_path(f.directory) for s in device.store.spaces.all() for f in s.folders + s.unnamed
    }
    for above in place.parents:
        if above in folders or (above / os.fsdecode(MARKER) / "id").is_file():
            raise UserError(
                f"{file} lies in the synced folder {above}, where every member would get it; "
                "name a place outside it, such as a USB stick"
            )
    check_directory_of(file)


def findings(device: LocalDevice) -> Iterator[tuple[str, str]]:
    """Yields what `doctor` says about each shared space that this device owns."""
    store = device.store
    for space in store.spaces.all():
        is_owner = (
            store.spaces.secret(space.namespace)
            and space.namespace not in store.access_store.access.succeeded
        )
        has_key = space.namespace in store.access_store.known.recoveries.keys
        if not is_owner or not (has_key or _live_grants(device, space)):
            continue
        run = shell.command("recovery", space.name, "FILE")
        if not has_key:
            yield (
                "warning",
                f"{space.name} is shared and has no recovery file, "
                f"so nobody could revoke this device if it were stolen; run {run}",
            )
        elif store.recovery.written(space.namespace) != _fingerprint(device, space):
            yield (
                "warning",
                f"the grants of {space.name} have changed since its recovery file was written; "
                f"run {run} on that file",
            )
        elif unaware := unaware_of_recovery_key(device, space):
            yield (
                "warning",
                f"{count_text(len(unaware), 'device')} of {space.name} may not know its recovery key; "
                f"{shell.command('grants', space.name)} lists them",
            )
        else:
            yield "ok", f"the recovery file of {space.name} is up to date"


def _live_grants(device: LocalDevice, space: Space) -> list[ListedGrant]:
    given = given_grants(device.store, space, space.namespace)
    return [grant for grant in given if device.store.access_store.is_live(grant.read, device.clock())]


def _fingerprint(device: LocalDevice, space: Space) -> bytes:
    """Returns a hash of the owner's unrevoked grants, and of all that are revoked."""
    given = given_grants(device.store, space, space.namespace)
    marks = _revoked_here(device, [space.namespace])
    return digest(b"".join(sorted({*marks, *(grant.read.route + bytes([grant.write]) for grant in given)})))


def _is_elsewhere(read: bytes, space: Space) -> bool:
    return decode_capability(read).namespace != space.namespace


def _new_file(device: LocalDevice, space: Space) -> RecoveryFile:
    key = SecretKey(device.random(KEY_SIZE))
    return RecoveryFile(key.seed, space.name, announcement_for(device, space, key), ())


def _check_is_owner(device: LocalDevice, space: Space) -> None:
    if space.namespace in device.store.access_store.access.succeeded:
        raise UserError(f"{space.name} has been recovered by another device; run this there")
    if device.store.spaces.secret(space.namespace) is None:
        raise UserError(
            f"only the owner of {space.name} can write its recovery file; "
            f"run this on {party_text(device, space.root.user)}"
        )


def _check_is_for(device: LocalDevice, space: Space, found: RecoveryFile, *, is_new: bool) -> None:
    """Raises `UserError` unless the file has the space's recovery key, or can become the one that has."""
    announced = device.store.access_store.known.recoveries.keys.get(space.namespace)
    if announced and announced.key == SecretKey(found.seed).public:
        return
    if not is_new and found.announcement.namespace != space.namespace:
        raise UserError(
            f"that is the recovery file of another space, '{found.name}'; "
            "name this space's file, or a new one"
        )
    if announced:
        raise UserError(
            f"{space.name} has a recovery file already, and its members keep the first key; "
            "name that file. If it is lost, share the folder again as a new space"
        )
