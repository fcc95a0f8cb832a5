"""The exceptions that end a connection."""


class PeerError(Exception):
    """The peer broke the protocol or made a false claim. The message may be sent to the peer."""


class Disconnected(Exception):
    """The connection has ended, not necessarily through anyone's fault."""


class NoSharedSpace(Disconnected):
    """The two sides hold no grants that overlap."""


class ClosedByPeer(Disconnected):
    """The peer ended the connection. The message may be the peer's own text, and must not be trusted."""
