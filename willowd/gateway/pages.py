"""The gateway's HTML pages. They contain no script, and every name and text in them is escaped."""

import base64
import hashlib
from collections.abc import Sequence
from html import escape
from importlib import resources

from capabilities.paths import Path, is_prefix
from capabilities.timestamps import from_unix_ns
from willowd.formats.text import count_text, date_of, path_text, printable, size_text
from willowd.gateway.request_view import Item, Terms
from willowd.merging.meta import Kind
from willowd.tokens.base import url_path

PAGE_ITEMS = 500
# No thumbnails are made, so a picture in a listing is the whole file.
_LARGEST_THUMBNAIL = 8 * 1024 * 1024

_STYLE = (resources.files(__package__) / "style.css").read_text()
POLICY = (
    "default-src 'none'; "
    f"style-src 'sha256-{base64.b64encode(hashlib.sha256(_STYLE.encode()).digest()).decode()}'; "
    "img-src 'self'; media-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)
# These types cannot run script, except SVG. That is safe in an <img>, and is otherwise sent as a download.
_TYPES = {
    **{name: f"image/{name}" for name in ("png", "jpeg", "gif", "webp", "avif", "bmp")},
    "jpg": "image/jpeg",
    "svg": "image/svg+xml",
    "mp4": "video/mp4",
    "webm": "video/webm",
    "mp3": "audio/mpeg",
    "m4a": "audio/mp4",
    "ogg": "audio/ogg",
    "wav": "audio/wav",
    "flac": "audio/flac",
}


def media_type(item: Item) -> str | None:
    """Returns the media type of an image, video or audio file by its extension, and None for others."""
    return _TYPES.get(path_text(item.path[-1:]).rpartition(".")[2].lower())


class Pages:
    """Renders the pages for one request. It owns only that request's base URL, and needs no lock."""

    def __init__(self, base: str, base_path: Path, space: str, roots: Sequence[Path], terms: Terms) -> None:
        """Stores `base`, the URL path of `base_path`, and `roots`, the paths that the token opens."""
        self._base = base
        self._base_path = base_path
        self._space = space
        self._roots = roots
        self._terms = terms

    def listing(self, directory: Item, items: Sequence[Item], number: int, count: int) -> str:
        """Renders one page of a directory. `number` counts from 1, and `count` is the total of all pages."""
        actions = ""
        if number > 1:
            actions += self._button(directory, f"page={number - 1}", "Previous")
        if number * PAGE_ITEMS < count:
            actions += self._button(directory, f"page={number + 1}", "Next")
        rows = f"<ul>{''.join(map(self._row, items))}</ul>" if items else "<p>This folder is empty.</p>"
        summary = f"<span>{count_text(count, 'item')}</span>{self._button(directory, 'zip', 'Download all')}"
        return self._frame(directory, summary, f'{rows}<p class="bar">{actions}</p>')

    def file(self, item: Item, text: str | None, *, is_cut: bool) -> str:
        """Renders a file's preview. `text` is a text file's content, and `is_cut` says that it has more."""
        kind = (media_type(item) or "").partition("/")[0]
        source = self._url(item, "raw")
        if kind == "image":
            preview = f'<img class="preview" src="{source}" alt="">'
        elif kind:
            preview = f'<{kind} class="preview" src="{source}" controls preload="metadata"></{kind}>'
        elif text is not None:
            preview = f"<pre>\n{escape(text)}</pre>"
            if is_cut:
                preview += "<p>Download it to see the rest.</p>"
        else:
            preview = "<p>There is no preview of this file.</p>"
        return self._frame(
            item, f"<span>{_details(item)}</span>{self._button(item, 'download', 'Download')}", preview
        )

    def _row(self, item: Item) -> str:
        is_picture = item.is_readable and (media_type(item) or "").startswith("image/")
        icon = f'<i class="{"folder" if item.is_directory else "file"}"></i>'
        if is_picture and item.version.content.size <= _LARGEST_THUMBNAIL:
            icon = f'<img src="{self._url(item, "raw")}" alt="" loading="lazy">'
        label = f"{icon}<span><bdi>{self._name(item.path)}</bdi><small>{_details(item)}</small></span>"
        if item.is_directory or item.is_readable:
            return f'<li><a href="{self._url(item)}">{label}</a></li>'
        return f"<li><div>{label}</div></li>"

    def _frame(self, item: Item, summary: str, body: str) -> str:
        """Wraps a body in a whole page, with links to the parent directories that the token opens."""
        above = [item.path[:length] for length in range(len(item.path))]
        breadcrumbs = "".join(
            f'<a href="{escape(self._location(path))}/"><bdi>{self._name(path)}</bdi></a> / '
            for path in above
            if any(is_prefix(root, path) for root in self._roots)
        )
        name = self._name(item.path)
        heading = f"<nav>{breadcrumbs}</nav><h1>{name}</h1><small>{_terms_text(self._terms)}</small>"
        return _page(name, f'{heading}<p class="bar">{summary}</p>{body}')

    def _button(self, item: Item, query: str, label: str) -> str:
        return f'<a class="button" href="{self._url(item, query)}">{label}</a>'

    def _url(self, item: Item, query: str = "") -> str:
        url = self._location(item.path)
        if item.is_directory:
            url += "/"
        if query:
            url += f"?{query}"
        return escape(url)

    def _location(self, path: Path) -> str:
        return self._base + url_path(path[len(self._base_path) :])

    def _name(self, path: Path) -> str:
        return escape(printable(path_text(path[-1:]) if path else self._space))


def notice(title: str, text: str) -> str:
    return _page(escape(title), f"<h1>{escape(title)}</h1><p>{escape(text)}</p>")


def _terms_text(terms: Terms) -> str:
    """Says who shares and until when. The time is in UTC, since the reader's zone is not known."""
    verb = "Shared by" if terms.is_own else "Served by"
    text = f"{verb} <bdi>{escape(printable(terms.device))}</bdi>."
    if terms.end is not None:
        end = date_of(terms.end)
        text += f" This link ends on {end:%Y-%m-%d} at {end:%H:%M} UTC{' at the latest' * terms.is_narrowed}."
    return text


def _details(item: Item) -> str:
    if item.is_directory:
        return "folder"
    if item.version.kind is Kind.LINK:
        return "link"
    if not item.is_readable:
        return "not on this device"
    modified = date_of(from_unix_ns(item.version.meta.mtime))
    return f"{size_text(item.version.content.size)} · {modified:%Y-%m-%d}"


def _page(title: str, body: str) -> str:
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{title}</title><style>{_STYLE}</style><main>{body}</main></html>"
    )
