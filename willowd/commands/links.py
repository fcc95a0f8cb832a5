"""Makes, shows and revokes links. The token formats are slow to import, so they are imported late."""

import re
from urllib.parse import unquote

from capabilities.encoding import MAX_NUMBER
from capabilities.meadowcap import Capability
from capabilities.paths import Path, is_prefix
from capabilities.timestamps import SECOND
from store.state.links import Link, link_name
from store.state.spaces import Space
from willowd.commands.parties import find_party
from willowd.commands.targets import about_spaces_inside, find_granted, find_place, find_target, refresh
from willowd.device import LocalDevice
from willowd.errors import UserError
from willowd.formats import ids
from willowd.formats.text import local_time_text, printable, target_text
from willowd.merging.catalogue import Catalogue
from willowd.merging.meta import Kind
from willowd.merging.versions import IMPLIED_DIRECTORY
from willowd.platform import shell
from willowd.platform.interfaces import reachable_at
from willowd.reports.done import Done
from willowd.tokens import short
from willowd.tokens.base import Refused, Resource, did_of, grant_id, url_path

# A label shares a line of `grants` with the link's terms.
MAX_LABEL = 100

_DEFAULT_LIFETIME = 86400 * SECOND
_NAME = re.compile(r"link-[a-z2-7]{16}")
_TOKEN = re.compile(r"\A(?:https?://[^/]*/[st]/|(?i:authorization:)?(?i:bearer))?([^/?]*).*")
_REVOCATION_ID = re.compile(r"[0-9a-fA-F]{128,160}")
# No id or name of a party is as long.
_SHORTEST_TOKEN = 128
_SWITCH_ON = "switch it on with 'willowd config set http HOST:PORT'"


def link(
    device: LocalDevice,
    target: str,
    lifetime: int | None,
    kind: str | None = None,
    audience: str | None = None,
    label: str = "",
) -> Done:
    """Makes a link. Without a `kind` it is a Biscuit, or a short link where that library is missing."""
    from willowd.tokens import detect, ucan

    _check_label(label)
    hints = []
    if kind is None and not detect.HAS_BISCUIT:
        kind = "short"
        hints.append("this is a short link, which cannot be narrowed, since biscuit-python is not installed")
    elif kind == "biscuit" and not detect.HAS_BISCUIT:
        raise UserError(
            "a Biscuit needs biscuit-python, which is not installed; give --short instead, "
            "or install willowd with Python 3.11, 3.12 or 3.13"
        )
    find_target(device, target)
    space, path, granted = find_granted(device, target)
    read, base, now = _grant_for(device, space, granted, target), _base_url(device), device.clock()
    refresh(device, space, path)
    shown = Catalogue(device.store.entries, space.namespace).at(path).winner if path else IMPLIED_DIRECTORY
    if shown is None or shown.kind is Kind.LINK:
        raise UserError(
            f"there is no file or directory {target}; {shell.command('ls', space.name)} lists the files"
        )
    if shown.sources and all(entry.path != path for entry in shown.sources):
        raise UserError(f"{target} is a conflict copy; link its directory, or first run 'willowd resolve'")
    end = min(now + (lifetime or _DEFAULT_LIFETIME), read.area.end or 2**62, 2**62)
    resource, me = Resource(device.key.public, grant_id(read), path), device.key.public
    salt = None
    if kind == "ucan":
        receiver = me if audience is None else find_party(device, audience)
        token, token_id = ucan.issue(device.key, resource, end, receiver, device.random(12))
    elif kind == "short":
        salt = device.random(short.SALT_SIZE)
        token, token_id = short.issue(device.key, salt, read.route, path, end)
    else:
        from willowd.tokens import biscuit

        token, token_id = biscuit.issue(device.key, resource, end)
    name, slash = link_name(token_id), "/" if shown.kind is Kind.DIRECTORY else ""
    tail = url_path(path) + slash
    device.store.links.add(Link(name, token_id, space.namespace, read.route, path, end, salt, label or None))
    hints.append(
        f"it opens {target_text(space.name, path)} until {local_time_text(end)}; "
        f"to end it sooner: {shell.unmarked('revoke', space.name, '--from', name)}"
    )
    if kind == "ucan":
        step = "sends it" if receiver == me else f"delegates it to {did_of(me)}, and sends that"
        hints.append(f"its holder {step} as 'Authorization: Bearer' to {base}/files{tail}")
    elif not device.settings.name:
        hints.append(
            f"its page calls you '{public_name(device)}'; change that with 'willowd config set name NAME'"
        )
    hints += [*about_spaces_inside(device, space, path), *_about_gateway(device)]
    url = f"{base}/s/{token}{slash}" if kind == "short" else f"{base}/t/{token}{tail}"
    return Done(token if kind == "ucan" else url, hints)


def show(device: LocalDevice, target: str, name: str) -> Done:
    """Returns the URL of a live short link in the target's space. `name` may also be the link's label."""
    space, _ = find_place(device, target)
    found = _find_link(device, space, name.strip())
    if reason := _end_reason(device, space, found):
        raise UserError(f"{found.name} {reason}; make a new one with 'willowd link'")
    place = target_text(space.name, found.path)
    if (token := short.token_of(device.key, found)) is None:
        raise UserError(
            f"{found.name} is not a short link, and only those can be shown again; "
            f"make one with {shell.command('link', place, '--short')}"
        )
    shown = Catalogue(device.store.entries, space.namespace).at(found.path).winner if found.path else None
    slash = "/" if shown is None or shown.kind is Kind.DIRECTORY else ""
    hints = [f"it opens {place} until {local_time_text(found.end)}", *_about_gateway(device)]
    return Done(f"{_base_url(device)}/s/{token}{slash}", hints)


def public_name(device: LocalDevice) -> str:
    """Returns what a link's page calls this device.

    The default name holds the user's login and the host's name, which a link's holder is not told. The id is
    no secret, since the gateway gives it to anyone.
    """
    return device.settings.name or f"device {ids.short(ids.to_text(device.key.public))}"


def is_link(device: LocalDevice, typed: str) -> bool:
    """Returns whether `typed` is a link's name, a URL, a token or a Biscuit's revocation id."""
    if typed.strip() in device.store.access_store.names():
        return False
    text = _unwrap(typed)
    return (
        _NAME.fullmatch(text) is not None
        or text.startswith(("http://", "https://"))
        or short.is_token(_token_in(text))
        or len(ids.tidy(typed)) >= _SHORTEST_TOKEN
    )


def revoke(device: LocalDevice, space: Space, typed: str) -> Done:
    text, links = _unwrap(typed), device.store.links
    if _NAME.fullmatch(text):
        if (found := links.get(text)) is None or found.namespace != space.namespace:
            raise UserError(
                f"this device made no {text} in {space.name}; 'willowd grants' lists its links. "
                "For another's token, give the token itself, or revoke its issuer"
            )
        token_id = found.id
    elif _REVOCATION_ID.fullmatch(text):
        token_id = bytes.fromhex(text)
    else:
        token_id = _id_to_revoke(device, _token_in(text))
    links.end(token_id)
    return Done(hints=[f"revoked {link_name(token_id)}, and all that was made from it"])


def _find_link(device: LocalDevice, space: Space, name: str) -> Link:
    """Returns the link with this name, or else the one with this label, preferring live links."""
    links = device.store.links.of(space.namespace)
    found = [link for link in links if link.name == name] or [link for link in links if link.label == name]
    if not found:
        raise UserError(
            f"this device made no link of that name or label in {space.name}; "
            f"{shell.command('grants', space.name)} lists its links"
        )
    live = [link for link in found if not _end_reason(device, space, link)]
    if len(live) > 1:
        raise UserError(f"several links have that label; give one of: {', '.join(one.name for one in live)}")
    return (live or found)[-1]


def _end_reason(device: LocalDevice, space: Space, link: Link) -> str | None:
    """Returns why a link no longer works, in words that follow its name, or None if it is live."""
    access, now = device.store.access_store.access, device.clock()
    if device.store.links.has_ended(link.id):
        return "was revoked"
    if link.end <= now:
        return "has expired"
    reads = [read for read in device.store.reads(space) if read.route == link.route]
    if all(access.lapse(read, device.key.public, access.approvals, now) for read in reads):
        return "has ended with the grant that it rested on"
    return None


def _about_gateway(device: LocalDevice) -> list[str]:
    if device.gateway is not None:
        return [device.gateway.warning] if device.gateway.warning else []
    if device.settings.http is None:
        return [f"the gateway is not running, so the link does not work yet; {_SWITCH_ON}"]
    return ["the gateway is not running; run 'willowd start', or see why in 'willowd status'"]


def _unwrap(pasted: str) -> str:
    """Drops the line breaks, brackets and quotation marks that mail and chat programs add."""
    return "".join(pasted.split()).lstrip("<(\"'").rstrip(">)\"'.,")


def _token_in(text: str) -> str:
    """Returns the token of a URL or an Authorization header, or else the text itself."""
    return text if short.is_token(text) else unquote(_TOKEN.sub(r"\1", text))


def _id_to_revoke(device: LocalDevice, token: str) -> bytes:
    from willowd.tokens import detect

    try:
        if len(token) <= short.MAX_LENGTH:
            return short.find(token, device.key, device.store.links).id
        return detect.last_step(token, device.key.public)
    except detect.NoBiscuit as refusal:
        raise UserError(f"{refusal}; give the link's name from 'willowd grants' instead") from None
    except Refused as refusal:
        raise UserError(f"{refusal}; give all of the link, or its name from 'willowd grants'") from None


def _check_label(label: str) -> None:
    if len(label) > MAX_LABEL:
        raise UserError(f"a label has at most {MAX_LABEL} characters; give a shorter one")
    if printable(label) != label:
        raise UserError("a label is one line of text; leave out control characters and invalid bytes")


def _grant_for(device: LocalDevice, space: Space, granted: Path | None, target: str) -> Capability:
    access, now = device.store.access_store.access, device.clock()
    usable = [
        grant.read
        for grant in space.grants
        if granted is not None
        and is_prefix(grant.area.path, granted)
        and access.lapse(grant.read, device.key.public, access.approvals, now) is None
    ]
    if not usable:
        raise UserError(
            f"this device has no current grant for {target}; 'willowd status' shows those that it has"
        )
    return max(usable, key=lambda read: (read.area.end or MAX_NUMBER, -len(read.delegations)))


def _base_url(device: LocalDevice) -> str:
    settings = device.settings
    if device.gateway is not None:
        return device.gateway.url
    if settings.http_url is None and settings.http and settings.http.port:
        scheme = "https" if settings.http_cert else "http"
        return f"{scheme}://{reachable_at(settings.http)[0]}"
    if (url := settings.http_url or device.store.links.gateway()) is None:
        raise UserError(f"this device has no gateway yet, the web server that links need; {_SWITCH_ON}")
    return url
