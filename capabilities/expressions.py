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

# Room for 400 ids of full length.
MAX_LENGTH = 32 * 1024
MAX_IDS = 400
MAX_BRACKETS = 16

_ID = re.compile(r"[0-9a-z]+:[0-9a-f]+")
_TOKEN = re.compile(r"[0-9a-z:]+|[^ \t\r\n]")


class Gate(Struct, frozen=True):
    """True if at least `needed` of its parts are."""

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
    if isinstance(expression, str):
        return is_true(expression)
    lacking = expression.needed
    for part in expression.parts:
        lacking -= holds(part, is_true)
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
    """Its ids, if it says no more than "any one of these"."""
    if isinstance(expression, Gate) and (
        expression.needed > 1 or any(as_list(part) is None for part in expression.parts)
    ):
        return None
    return list(dict.fromkeys(ids_in(expression)))


class _Parser:
    def __init__(self, text: str) -> None:
        self._tokens = ["", *reversed(_TOKEN.findall(text))]  # the empty one is the end
        self._ids = 0

    def expr(self, depth: int) -> Expression:
        terms = self._separated("&", lambda: self._term(depth))
        return Gate(len(terms), terms) if terms[1:] else terms[0]

    def expect(self, token: str) -> None:
        if not self._take(token):
            raise self._unexpected(f"'{token}'" if token else "'&', '|' or the end")

    def _term(self, depth: int) -> Expression:
        factors = self._separated("|", lambda: self._factor(depth))
        return Gate(1, factors) if factors[1:] else factors[0]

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
        # 0 would let everyone in.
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
        found = self._tokens[-1] == token
        if found:
            self._tokens.pop()
        return found

    def _unexpected(self, wanted: str) -> Malformed:
        found = f"has {self._tokens[-1][:20]!r}" if self._tokens[-1] else "ends"
        return Malformed(f"an expression {found} where {wanted} should be")
