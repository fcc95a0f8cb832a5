"""The command `doctor`, which checks the machine and the home."""

import os
import pathlib
import shutil
import socket
import sqlite3
from collections.abc import Iterator
from contextlib import closing, suppress

from capabilities.timestamps import from_unix_ns
from store import fs
from store.database import is_damage
from store.index.clocks import TOLERANCE
from store.state.spaces import Folder
from willowd.commands import recovery_files
from willowd.commands.access_problems import clock_problems
from willowd.device import LocalDevice
from willowd.folders import marker
from willowd.formats.addresses import Address, parse_address
from willowd.formats.text import count_text, local_time_text, size_text
from willowd.platform import advice, file_events, firewall, shell, sockets
from willowd.platform.interfaces import Kind, links
from willowd.platform.sqlite_uri import sqlite_uri
from willowd.reports.machine import CheckReport
from willowd.reports.status import DaemonReport

_MDNS_GROUP = "224.0.0.251"
_LOW_SPACE = 2**30
_WATCH_LIMIT = pathlib.Path("/proc/sys/fs/inotify/max_user_watches")

Finding = tuple[str, str]


def doctor(device: LocalDevice, daemon: DaemonReport) -> list[CheckReport]:
    checks = {
        "port": _port(device, daemon),
        "firewall": _firewall(device, daemon),
        "multicast": _multicast(device, daemon),
        "clock": _clock(device),
        "disk space": _disk(device),
        "watch limit": _watches(device),
        "permissions": _permissions(device),
        "store": _store(device),
        "recovery": recovery_files.findings(device),
    }
    return [CheckReport(name, *finding) for name, findings in checks.items() for finding in findings]


def _address(device: LocalDevice, daemon: DaemonReport) -> Address:
    """Returns where the daemon listens, or else where it would."""
    return parse_address(daemon.listening or "") or device.usual_address()


def _port(device: LocalDevice, daemon: DaemonReport) -> Iterator[Finding]:
    chosen = device.settings.listen
    if daemon.listening is not None:
        yield "ok", f"the daemon listens on {daemon.listening}"
        return
    address = _address(device, daemon)
    try:
        sockets.check_not_shadowing(address.host, address.port)
        with socket.socket(socket.AF_INET6 if ":" in address.host else socket.AF_INET) as probe:
            sockets.reuse_address(probe)
            probe.bind((address.host, address.port))
        yield "ok", f"{address.port} is free; no daemon is running, so start one with 'willowd start'"
    except OSError as error:
        outcome = "the daemon cannot start" if chosen else "the daemon will take another port each time"
        yield (
            "failed" if chosen else "warning",
            f"{address}: {sockets.cause_of(error)}, so {outcome}; "
            "choose an address with 'willowd config set listen HOST:PORT'",
        )


def _firewall(device: LocalDevice, daemon: DaemonReport) -> Iterator[Finding]:
    address = _address(device, daemon)
    if address.is_loopback:
        yield "ok", "none matters, since only this machine can reach the daemon"
        return
    found = firewall.inspect(address.port)
    is_harmless = found.verdict is firewall.Verdict.UNKNOWN and daemon.peers
    yield "ok" if found.verdict is firewall.Verdict.OPEN or is_harmless else "warning", found.message


def _multicast(device: LocalDevice, daemon: DaemonReport) -> Iterator[Finding]:
    if not (daemon.discovery if daemon.listening else device.settings.discovery):
        yield "ok", "discovery is off, so peers must be given by address"
        return
    working, denial = [], None
    for link in links(daemon.interface or device.settings.interface):
        for own in link.addresses:
            try:
                _send_to_itself(str(own.ip))
                working.append(str(own.ip))
            except OSError as error:
                if link.kind is Kind.CARD and link.is_running:
                    denial = denial or advice.for_denied_network(error, _MDNS_GROUP)
    if denial:
        yield "warning", f"it cannot be sent; {denial}"
    elif not working:
        step = "name the other devices with 'willowd config set peers HOST:PORT'"
        yield "warning", f"no interface carries it; allow UDP to 224.0.0.251, or {step}"
    elif daemon.listening and not daemon.announcements and not daemon.peers:
        yield (
            "warning",
            (
                f"works on {', '.join(working)}, but no other device has been heard; if one is running, "
                "the network or a firewall blocks UDP port 5353, so name it with "
                "'willowd config set peers HOST:PORT'"
            ),
        )
    else:
        yield "ok", f"works on {', '.join(working)}"


def _send_to_itself(address: str) -> None:
    """Raises `OSError` unless a multicast packet loops back. Its time to live of 0 keeps it here."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.bind((sockets.multicast_bind_host(_MDNS_GROUP), 0))
        probe.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 0)
        probe.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(address))
        probe.setsockopt(
            socket.IPPROTO_IP,
            socket.IP_ADD_MEMBERSHIP,
            socket.inet_aton(_MDNS_GROUP) + socket.inet_aton(address),
        )
        probe.settimeout(1)
        probe.sendto(b"willowd", (_MDNS_GROUP, probe.getsockname()[1]))
        probe.recv(16)


def _clock(device: LocalDevice) -> Iterator[Finding]:
    now, made = device.clock(), from_unix_ns((device.home.path / "key").stat().st_mtime_ns)
    problems = list(clock_problems(device))
    if now < made - TOLERANCE:
        problems.append(
            f"it is {local_time_text(now)} here, before willowd was first used; turn on network time"
        )
    yield from [("warning", text) for text in problems] or [
        ("ok", f"it is {local_time_text(now)}, and no peer has disagreed")
    ]


def _disk(device: LocalDevice) -> Iterator[Finding]:
    needs = {os.fspath(device.home.path): 0}
    for folder in filter(marker.is_present, device.store.spaces.folders()):
        needs[os.fsdecode(folder.directory)] = device.store.entries.wanted.amount(folder.namespace)[1]
    free = {place: shutil.disk_usage(place).free for place in needs}
    short = [place for place, need in needs.items() if free[place] < max(need, _LOW_SPACE)]
    for place in short:
        waiting = f", and {size_text(needs[place])} is still to come" if needs[place] else ""
        yield (
            "failed" if free[place] <= needs[place] else "warning",
            (
                f"{place} has {size_text(free[place])} free{waiting}; make room, "
                "or keep less history with 'willowd config set history_size SIZE'"
            ),
        )
    if not short:
        yield "ok", f"at least {size_text(min(free.values()))} is free"


def _count_directories(folder: Folder) -> int:
    """Counts without recursion, which a deep tree would exhaust."""
    count, pending = 0, [folder.directory]
    while pending:
        count += 1
        with suppress(OSError), os.scandir(pending.pop()) as entries:
            pending += [entry.path for entry in entries if entry.is_dir(follow_symlinks=False)]
    return count


def _watches(device: LocalDevice) -> Iterator[Finding]:
    if not _WATCH_LIMIT.exists():
        yield "ok", "this system has none"
        return
    if obstacle := file_events.obstacle():
        yield "warning", f"no folder can be watched, so changes are seen late: {obstacle}"
        return
    limit = int(_WATCH_LIMIT.read_bytes())
    needed = sum(map(_count_directories, device.store.spaces.folders()))
    # Other programs draw on the same limit.
    if needed > limit * 0.8:
        setting = f"fs.inotify.max_user_watches={max(524288, 2 * needed)}"
        yield (
            "warning",
            (
                f"the folders need {needed:,} of {limit:,}, so changes may be seen late; "
                f"raise it with {shell.program('sudo', 'sysctl', setting)}"
            ),
        )
    else:
        yield "ok", f"the folders need {needed:,} of {limit:,}"


def _permissions(device: LocalDevice) -> Iterator[Finding]:
    problems, key = [], device.home.path / "key"
    if not fs.is_private(bytes(key)):
        step = "run 'chmod 600' on it" if fs.HAS_MODES else "take them out under its Properties > Security"
        problems.append(f"{key} is open to other users; {step}")
    for folder in device.store.spaces.folders():
        place = os.fsdecode(folder.directory)
        if _is_denied(folder):
            problems.append(f"{place} may not be read; {advice.for_denied_folder()}")
        elif not marker.is_present(folder):
            problems.append(f"{place} is missing or has lost its .willowd; mount it, or put it back")
        elif not all(
            os.access(path, os.R_OK | os.W_OK | os.X_OK) for path in (folder.directory, folder.spool)
        ):
            problems.append(f"{place} cannot be written by this user; change its owner or its mode")
        elif _refuses_new_files(folder):
            problems.append(f"{place} may not be written; {advice.for_denied_folder()}")
    folders = count_text(len(device.store.spaces.folders()), "folder")
    yield from [("failed", text) for text in problems] or [
        ("ok", f"willowd's data is private; {folders} can be written")
    ]


def _is_denied(folder: Folder) -> bool:
    """Returns True if the folder or its marker may not be listed, which `os.access` does not always know."""
    try:
        for directory in (folder.directory, folder.marker):
            with os.scandir(directory) as entries:
                next(entries, None)
    except OSError as error:
        return isinstance(error, PermissionError)
    return False


def _refuses_new_files(folder: Folder) -> bool:
    """Makes a file in the marker, since only trying shows what Windows' access rules allow."""
    file = os.path.join(folder.marker, b"doctor")
    try:
        open(file, "wb").close()
    except OSError as error:
        # Controlled folder access may report a file that it refuses to make as not found.
        return isinstance(error, PermissionError | FileNotFoundError)
    with suppress(OSError):
        os.unlink(file)
    return False


def _store(device: LocalDevice) -> Iterator[Finding]:
    remedies = {
        "spaces.db": "stop the daemon, and restore it from a backup",
        "index.db": "stop the daemon, and delete it; it is rebuilt from the folders and the peers",
        "log.db": "stop the daemon, and delete it",
    }
    try:
        damaged = [name for name in remedies if not _is_sound(device.home.path / name)]
    except sqlite3.OperationalError as error:
        yield "warning", f"its databases cannot be checked now ({error}); make room on the disk, and restart"
        return
    yield from (("failed", f"{device.home.path / name} is damaged; {remedies[name]}") for name in damaged)
    for file in sorted(device.home.path.glob("*.damaged")):
        yield "warning", f"{file} was damaged, and has been replaced; check the disk, then delete that file"
    if not damaged:
        yield "ok", "its databases pass SQLite's integrity check"


def _is_sound(file: pathlib.Path) -> bool:
    """Runs SQLite's integrity check on a new connection, which blocks no sync and has no cached pages."""
    try:
        with closing(sqlite3.connect(sqlite_uri(file, "rw"), uri=True)) as connection:
            return connection.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
    except sqlite3.DatabaseError as error:
        if not is_damage(error):
            raise
        return False
