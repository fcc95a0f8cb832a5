"""Compares what the user typed with the names of contacts and groups."""

import re
import unicodedata


def fits(typed: str, name: str) -> bool:
    """Returns True if `typed` is one or more whole words of the name, in any case."""
    wanted, words = _words(typed), _words(name)
    return bool(wanted) and any(words[at : at + len(wanted)] == wanted for at in range(len(words)))


def begins(typed: str, name: str) -> bool:
    """Returns True if `typed` is the first word or words of the name, in any case."""
    wanted = _words(typed)
    return bool(wanted) and _words(name)[: len(wanted)] == wanted


def resembles(typed: str, name: str) -> bool:
    """Returns True if `typed` may be the name mistyped or cut off. That is only enough to suggest it."""
    from difflib import get_close_matches

    wanted, words = typed.casefold(), [name.casefold(), *_words(name)]
    return bool(wanted) and (wanted in words[0] or bool(get_close_matches(wanted, words)))


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", text).casefold())
