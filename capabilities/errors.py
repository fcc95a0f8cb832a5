"""What can be wrong with bytes and claims that come from outside."""


class Invalid(Exception):
    """Input that must not be used. The caller knows whose fault that is."""


class Malformed(Invalid):
    """Not the one encoding of any value."""


class Unauthorised(Invalid):
    """Well formed, but the signatures or areas do not allow it."""
