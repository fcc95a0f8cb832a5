"""The table `numbers`, which gives small numbers to the long values that many rows share."""

from store.database import Database


def number_of(value: str = "?") -> str:
    """Returns SQL for the number of a value, which is NULL if the value has none."""
    return f"(SELECT id FROM numbers WHERE value = {value})"


def value_of(number: str) -> str:
    """Returns SQL for the value that a number stands for."""
    return f"(SELECT value FROM numbers WHERE id = {number})"


# This is the number of a statement's next parameter.
NUMBER = number_of()


class Numbers(dict[bytes | str, int]):
    """Owns the numbers that one transaction has looked up. A value that has none is given one."""

    def __init__(self, database: Database) -> None:
        super().__init__()
        self._db = database

    def __missing__(self, value: bytes | str) -> int:
        known = self._db.value(f"SELECT {NUMBER}", value)
        self[value] = known or self._db.run("INSERT INTO numbers (value) VALUES (?)", value)
        return self[value]
