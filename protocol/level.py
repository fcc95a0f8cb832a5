"""Detects when two peers are *level*: both are idle, and no message is in flight either way."""

from protocol.messages import Level, SyncMessage


class LevelTracker:
    """Owns one connection's message counts and latest idle reports, for use by one thread at a time."""

    def __init__(self) -> None:
        self._sent = 0
        self._received = 0
        self._own_report: Level | None = None
        self._peer_report: Level | None = None

    def count_sent(self) -> None:
        self._sent += 1
        self._own_report = None

    def count_received(self, message: SyncMessage) -> None:
        if isinstance(message, Level):
            self._peer_report = message
        else:
            self._received += 1
            self._peer_report = None

    def report_idle(self, *, whole: bool) -> Level | None:
        """Returns the `Level` to send now that this side is idle, or None if the last one still applies."""
        report = Level(self._received, whole)
        if report == self._own_report:
            return None
        self._own_report = report
        return report

    @property
    def peer_report(self) -> Level | None:
        """Returns the peer's idle report if it covers every message sent to the peer, and None otherwise."""
        report = self._peer_report
        return report if report is not None and report.received == self._sent else None
