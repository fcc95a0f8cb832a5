"""Commands that messages suggest. Each is built here, so that a pasted name stays one word of text."""

import shlex


def command(*words: str) -> str:
    """Returns `willowd WORDS...`, quoted for the user's shell and marked off from the sentence around it."""
    return f"'willowd {shlex.join(words)}'"
