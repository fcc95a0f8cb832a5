"""A directory's listing for the programs that copy a site by following its links."""

import json
import re
from collections.abc import Sequence
from urllib.parse import quote

from msgspec.structs import asdict

from willowd.gateway.request_view import Item
from willowd.merging.meta import Kind
from willowd.reports.files import FileReport

# These programs accept any type, as curl does, so only their names tell them apart.
_COPIERS = re.compile(r"(?:wget2?|rclone|lftp)/", re.IGNORECASE)


def is_copier(user_agent: str) -> bool:
    return _COPIERS.match(user_agent) is not None


def listing(items: Sequence[Item], reports: Sequence[FileReport]) -> bytes:
    """Returns the usual JSON listing with an HTML link in each object, so that it reads as either.

    wget sends the same request whether it copies a folder or fetches the JSON for a script. The links are
    relative, so a saved listing holds no token.
    """
    lines = []
    for item, report in zip(items, reports, strict=True):
        fields = json.dumps(asdict(report)).replace("<", "\\u003c")  # A name must not add a link.
        if item.version.kind is not Kind.LINK:
            name = quote(item.path[-1], safe="") + "/" * item.is_directory
            fields = f"""{fields[:-1]}, "anchor": "<a href='{name}'>{name}</a>"}}"""
        lines.append(fields)
    return ("[" + ",\n".join(lines) + "]\n").encode()
