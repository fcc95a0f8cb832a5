"""The language of a group's rules. Unlike in most languages, `|` binds tighter than `&`.

expr      = term { "&" term }
term      = factor { "|" factor }
factor    = "(" expr ")" | id | threshold
threshold = "[" id { "," id } "]" "/" digit
id        = [0-9a-z]+ ":" [0-9a-f]+
"""

import re
from collections.abc import Callable, Iterator
from functools import lru_cache

from msgspec import Struct

from capabilities.errors import Malformed

# This leaves room for `MAX_IDS` ids of full length.
MAX_LENGTH = 32 * 1024
MAX_IDS = 400
MAX_BRACKETS = 16

_ID = re.compile(r"[0-9a-z]+:[0-9a-f]+")
_TOKEN = re.compile(r"[0-9a-z:]+|[^ \t\r\n]")


class Gate(Struct, frozen=True):
    """An expression that is true if at least `needed` of its parts are true."""

    needed: int
    parts: tuple["Expression", ...]


Expression = str | Gate

NOBODY = Gate(1, ())


@lru_cache(maxsize=1024)
def parse(text: str) -> Expression:
    if len(text) > MAX_LENGTH:
        raise Malformed(f"an expression is longer than {MAX_LENGTH} characters")
    parser = _Parser(text)
    expression = parser.expr(0)
    parser.expect("")
    return expression


def holds(expression: Expression, is_true: Callable[[str], bool]) -> bool:
    """Evaluates the expression, calling `is_true` for as many ids as are needed to satisfy it."""
    if isinstance(expression, str):
        return is_true(expression)
    lacking = expression.needed
    for part in expression.parts:
        if holds(part, is_true):
            lacking -= 1
        if not lacking:
            return True
    return False


def ids_in(expression: Expression) -> Iterator[str]:
    if isinstance(expression, str):
        yield expression
    else:
        for part in expression.parts:
            yield from ids_in(part)


def as_list(expression: Expression) -> list[str] | None:
    """Returns the expression's ids if it only means "any one of these", and None otherwise."""
    if isinstance(expression, Gate):
        is_plain = expression.needed <= 1 and all(as_list(part) is not None for part in expression.parts)
        if not is_plain:
            return None
    return list(dict.fromkeys(ids_in(expression)))


class _Parser:
    """A recursive-descent parser that owns the unread tokens of one expression, for one call of `parse`."""

    def __init__(self, text: str) -> None:
        # The tokens form a stack, with the next one last. The empty token marks the end of the text.
        self._tokens = ["", *reversed(_TOKEN.findall(text))]
        self._ids = 0

    def expr(self, depth: int) -> Expression:
        terms = self._separated("&", lambda: self._term(depth))
        return Gate(len(terms), terms) if len(terms) > 1 else terms[0]

    def expect(self, token: str) -> None:
        if not self._take(token):
            raise self._unexpected(f"'{token}'" if token else "'&', '|' or the end")

    def _term(self, depth: int) -> Expression:
        factors = self._separated("|", lambda: self._factor(depth))
        return Gate(1, factors) if len(factors) > 1 else factors[0]

    def _factor(self, depth: int) -> Expression:
        if self._take("["):
            return self._threshold()
        if not self._take("("):
            return self._id()
        if depth >= MAX_BRACKETS:
            raise Malformed(f"an expression has brackets more than {MAX_BRACKETS} deep")
        inner = self.expr(depth + 1)
        self.expect(")")
        return inner

    def _threshold(self) -> Gate:
        listed = self._separated(",", self._id)
        self.expect("]")
        self.expect("/")
        if len(set(listed)) < len(listed):
            raise Malformed("a threshold lists one id twice")
        # A threshold of 0 would admit everyone.
        most = min(len(listed), 9)
        if self._tokens[-1] not in map(str, range(1, most + 1)):
            raise self._unexpected(f"a digit from 1 to {most}")
        return Gate(int(self._tokens.pop()), listed)

    def _id(self) -> str:
        if not _ID.fullmatch(self._tokens[-1]):
            raise self._unexpected("an id")
        self._ids += 1
        if self._ids > MAX_IDS:
            raise Malformed(f"an expression has more than {MAX_IDS} ids")
        return self._tokens.pop()

    def _separated(self, separator: str, read: Callable[[], Expression]) -> tuple[Expression, ...]:
        parts = [read()]
        while self._take(separator):
            parts.append(read())
        return tuple(parts)

    def _take(self, token: str) -> bool:
        """Consumes the next token if it equals `token`, and returns whether it did."""
        found = self._tokens[-1] == token
        if found:
            self._tokens.pop()
        return found

    def _unexpected(self, wanted: str) -> Malformed:
        found = f"has {self._tokens[-1][:20]!r}" if self._tokens[-1] else "ends"
        return Malformed(f"an expression {found} where {wanted} should be")
