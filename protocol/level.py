"""Telling when both sides are level: both idle, and nothing on its way in either direction."""

from protocol.messages import Level, SyncMessage


class Tally:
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
        """The report to send, unless the last one still stands."""
        report = Level(self._received, whole)
        if report == self._own_report:
            return None
        self._own_report = report
        return report

    @property
    def peer_report(self) -> Level | None:
        """The peer's word that it is idle, if it had seen all that was sent to it."""
        report = self._peer_report
        return report if report is not None and report.received == self._sent else None
