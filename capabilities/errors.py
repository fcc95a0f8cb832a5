"""The errors raised for bytes and claims that come from outside."""


class Invalid(Exception):
    """The input must not be used. The caller decides whose fault that is."""


class Malformed(Invalid):
    """The input is not the canonical encoding of a valid value."""


class Unauthorised(Invalid):
    """The input is well formed, but its signatures or areas do not allow it."""
