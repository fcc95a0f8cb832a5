"""Why a connection ends."""


class PeerError(Exception):
    """The peer broke the protocol or claimed what it may not. The text may be sent to it."""


class Disconnected(Exception):
    """The connection is over, and nobody need be at fault."""


class NoSharedSpace(Disconnected):
    """The two sides hold no grants that overlap."""


class Dismissed(Disconnected):
    """The peer ended the connection. The text is the peer's own, and not to be trusted."""
