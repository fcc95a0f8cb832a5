"""The programs that are timed, each driven through the same steps from `source` to `target`."""

import copy
import http.client
import json
import os
import re
import shlex
import socket
import subprocess
import xml.etree.ElementTree as ET
from contextlib import ExitStack, suppress
from pathlib import Path

from bench.measures import is_listening, peak_mib, wait_for
from tests.support.people import QUIET, WILLOWD, free_address


class Tool(ExitStack):
    def __init__(self, root):
        super().__init__()
        self.root = root
        self.source, self.target = root / "source", root / "target"
        self.address = free_address()
        self.peaks = []
        self._awaited = [
            os.path.join(directory, name)[len(str(self.source)) :]
            for directory, _, files in os.walk(self.source)
            for name in files
        ]

    def await_copy(self):
        """Returns once every file has its name in the copy, which no program gives to a part of one."""
        awaited, target = sorted(self._awaited, reverse=True), str(self.target)

        def is_whole():
            while awaited and os.path.lexists(target + awaited[-1]):
                awaited.pop()
            return not awaited

        wait_for(is_whole, pause=0.01)

    def await_level(self):
        """Returns once the program has nothing left to do for the first sync."""

    def catch_up(self, is_there):
        wait_for(is_there, pause=0.1)

    def spawn(self, *command, **options):
        with (self.root / "log").open("ab") as log:
            process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, **options)
        self.callback(self.stop, process)
        return process

    def stop(self, process):
        if process.poll() is None:
            self.peaks.append(peak_mib(process))
            process.terminate()
            process.wait()

    def finish(self, process):
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        assert process.returncode == 0, (self.root / "log").read_text()
        self.peaks.append(usage.ru_maxrss / 1024)


class Willowd(Tool):
    """Both sides run as daemons. The commands that pair them run one after the other."""

    name = "willowd"
    creation_options = ()

    def command(self, home, *arguments):
        return WILLOWD, "--home", self.root / f"{home}.home", *arguments

    def run(self, home, *arguments):
        return subprocess.run(
            self.command(home, *arguments), capture_output=True, text=True, check=True
        ).stdout.strip()

    def create(self):
        self.run("source", "create", "notes", self.source, *self.creation_options)

    def invite(self, name):
        ticket = self.run("source", "grant", "notes", "--to", self.run(name, "id"), "--write")
        self.run(name, "join", ticket, self.root / name)

    def serve(self, name="source", address=None, *peers):
        listen = ("--no-discovery", "--listen", address or self.address)
        return self.spawn(*self.command(name, "run", *listen, *(f"--peer={peer}" for peer in peers)))

    def pull(self, name="target", *peers):
        peers = (f"--peer={peer}" for peer in peers or [self.address])
        return self.spawn(*self.command(name, "sync", *QUIET, "--timeout", "3600", *peers))

    def status(self, name):
        return json.loads(self.run(name, "status", "--json"))

    def first_sync(self, *through):
        self.create()
        self.sender = self.serve()
        self.invite("target")
        self.start_receiver(*through)
        self.await_copy()

    def start_receiver(self, *through):
        self.receiver_address = free_address()
        self.receiver = self.serve("target", self.receiver_address, *(through or [self.address]))

    def await_level(self):
        wait_for(lambda: [peer["level"] for peer in self.status("target")["peers"]] == [True], pause=0.2)


class SealedWillowd(Willowd):
    creation_options = ("--sealed",)


class Rsync(Tool):
    """To an rsync daemon over TCP, so with no encryption."""

    name = "rsync"

    def first_sync(self):
        self.target.mkdir()
        module = f"[notes]\npath = {self.target}\nread only = no\nuse chroot = no\n"
        module += "uid = 0\ngid = 0\n" * (os.geteuid() == 0)
        (self.root / "rsyncd.conf").write_text("reverse lookup = no\nmunge symlinks = no\n" + module)
        host, port = self.address.split(":")
        options = (f"--address={host}", f"--port={port}", f"--config={self.root}/rsyncd.conf")
        self.spawn("rsync", "--daemon", "--no-detach", *options)
        wait_for(lambda: is_listening(int(port)))
        self.catch_up(None)

    def catch_up(self, _):
        self.finish(self.spawn("rsync", "-a", f"{self.source}/", f"rsync://{self.address}/notes/"))


class Syncthing(Tool):
    """A subclass names the `program`."""

    OFF = (
        "globalAnnounceEnabled",
        "localAnnounceEnabled",
        "relaysEnabled",
        "natEnabled",
        "crashReportingEnabled",
        "startBrowser",
    )
    OPTIONS = dict.fromkeys(OFF, "false") | {"urAccepted": "-1", "autoUpgradeIntervalH": "0"}

    def first_sync(self):
        homes = {self.source: self.root / "source.home", self.target: self.root / "target.home"}
        configs, addresses = {}, {}
        for folder, home in homes.items():
            is_first = self.name.startswith("syncthing-1.")
            options = ("--no-default-folder", "--skip-port-probing") if is_first else ("--no-port-probing",)
            subprocess.run(
                [self.program, "generate", "--home", home, *options], capture_output=True, check=True
            )
            configs[folder] = ET.parse(home / "config.xml")
            addresses[configs[folder].find("device").get("id")] = f"tcp://{free_address()}"
        for folder, home in homes.items():
            self._configure(configs[folder].getroot(), folder, home, addresses)
            configs[folder].write(home / "config.xml")
            # With this variable it runs as one process, without its monitor.
            self.spawn(
                self.program, "serve", "--home", home, "--no-browser", env=os.environ | {"STMONITORED": "yes"}
            )
            self._key = configs[folder].find("gui/apikey").text
            wait_for(lambda home=home: self._status(home), pause=0.02)
        self.await_copy()

    def await_level(self):
        wait_for(lambda: not self._status(self.root / "target.home")["needTotalItems"], pause=0.1)

    def _configure(self, config, path, home, addresses):
        own = config.find("device").get("id")
        for key, value in (self.OPTIONS | {"listenAddress": addresses[own]}).items():
            config.find(f"options/{key}").text = value
        config.find("gui/address").text = str(home / "gui")  # a Unix socket, so not on the wire
        folder = copy.deepcopy(config.find("defaults/folder"))
        folder.attrib |= {"id": "notes", "path": str(path), "fsWatcherDelayS": "1"}
        config.append(folder)
        for other in addresses.keys() - {own}:
            ET.SubElement(folder, "device", id=other)
            device = copy.deepcopy(config.find("defaults/device"))
            device.set("id", other)
            device.find("address").text = addresses[other]
            config.append(device)

    def _status(self, home):
        with suppress(OSError, ValueError), socket.socket(socket.AF_UNIX) as stream:
            stream.connect(str(home / "gui"))
            connection = http.client.HTTPConnection("localhost")
            connection.sock = stream
            connection.request("GET", "/rest/db/status?folder=notes", headers={"X-API-Key": self._key})
            return json.load(connection.getresponse())


class Other(Tool):
    """Any other program. A subclass has a `sending` and a `receiving` command, with {port} and {folder}.

    The receiver starts once the sender listens. Each folder has a parent of its own for the program's data.
    """

    def __init__(self, root):
        super().__init__(root)
        self.target = root / "receiver" / "target"

    def first_sync(self):
        self.target.mkdir(parents=True)
        port = self.address.split(":")[1]
        self._start(self.sending, port, self.source)
        wait_for(lambda: is_listening(int(port)))
        self._start(self.receiving, port, self.target)
        self.await_copy()

    def _start(self, command, port, folder):
        self.spawn(*(word.format(port=port, folder=folder) for word in shlex.split(command)))


def syncthing(program):
    """Returns the tool for one build of Syncthing, which is named for its version."""
    version = subprocess.run([program, "--version"], capture_output=True, text=True, check=True).stdout
    name = "syncthing-" + re.search(r"v(\d+\.\d+)", version)[1]
    return type(name, (Syncthing,), {"name": name, "program": Path(program)})


def other(name, sending, receiving):
    return type(name, (Other,), {"name": name, "sending": sending, "receiving": receiving})
