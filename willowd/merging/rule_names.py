"""The names of ignore files."""

from willowd.merging.conflict_names import start_of_copies

IGNORE_FILE = b".willowignore"
_START_OF_COPIES = start_of_copies(IGNORE_FILE)


def is_rule_file(name: bytes) -> bool:
    """Returns True if this is the name of an ignore file, or of a conflict copy of one."""
    return name == IGNORE_FILE or name.startswith(_START_OF_COPIES)
