"""What a home holds, as the commands tell it."""

import msgspec
from msgspec.structs import replace

from capabilities.keys import digest, is_group
from willowd.commands import conflicts, contacts, files, groups, history, overview
from willowd.formats.text import path_text

LARGE = b"".join(b"%4095d\n" % number for number in range(700))


def facts(node):
    device = node.device
    found = {"id": node.id, "contacts": contacts.contacts(device), "log": overview.log(device, None)}
    found["status"] = replace(
        node.status(), revision=0, spaces=[replace(s, folders=[]) for s in node.status().spaces]
    )
    found["groups"] = [
        groups.show(device, n) for n, key in node.store.access_store.names().items() if is_group(key)
    ]
    for space in node.store.spaces.all():
        found[space.name] = own = {
            "grants": overview.grants(device, space.name),
            "only": list(map(path_text, space.only)),
        }
        if not space.is_mirror:
            own["files"] = listed = files.ls(device, space.name)
            readable = (file.path for file in listed if file.here and file.kind == "file")
            own["content"] = {path: digest(node.cat(f"{space.name}/{path}")).hex() for path in readable}
            own["history"], own["conflicts"] = (
                history.history(device, space.name),
                conflicts.conflicts(device, space.name),
            )
    return msgspec.to_builtins(found)
