"""Hosts in network namespaces of their own, joined by a bridge. Nothing that they send can leave."""

import os
import shutil
import subprocess
import sys
import types
from contextlib import ExitStack

import zeroconf

from tests.support.faults import unavailable
from tests.support.people import eventually


class Lan(ExitStack):
    def __init__(self):
        super().__init__()
        self.name, self.hosts = f"willowd-{os.urandom(4).hex()}", []
        tools = all(map(shutil.which, ("ip", "nft")))
        if not tools or subprocess.run(["ip", "netns", "add", self.name], capture_output=True).returncode:
            unavailable("network namespaces take root on Linux, with iproute2 and nftables")
        self.callback(run, "ip", "netns", "delete", self.name)
        run("ip", "-n", self.name, *["link", "add", "lan", "up", "type", "bridge", "mcast_snooping", "0"])

    def host(self, person, *, plugged=True):
        """From now on the person's commands run there."""
        host = Host(self, len(self.hosts) + 1)
        self.hosts.append(host)
        person.prefix = ["ip", "netns", "exec", host.name]
        if plugged:
            host.plug()
        return host

    def record(self, file):
        """Returns a function that lists the mDNS packets so far, each with its time and its sender."""
        host = self.host(types.SimpleNamespace())
        script = [sys.executable, "-m", "tests.stress.sniffer", host.address]
        with file.open("wb") as output:
            process = subprocess.Popen(["ip", "netns", "exec", host.name, *script], stdout=output)
        self.callback(process.wait)
        self.callback(process.kill)
        eventually(file.read_text)

        def packets():
            lines = map(str.split, file.read_text().split("\n")[1:-1])
            return [
                (float(t), sender, zeroconf.DNSIncoming(bytes.fromhex(data))) for t, sender, data in lines
            ]

        return packets


class Host:
    def __init__(self, lan, number):
        self._lan, self._port = lan, f"port{number}"
        self.name, self.address = f"{lan.name}-{number}", f"10.7.0.{number}"
        run("ip", "netns", "add", self.name)
        lan.callback(run, "ip", "netns", "delete", self.name)
        self.ip("link set lo up")

    def ip(self, command):
        run("ip", "-n", self.name, *command.split())

    def plug(self):
        run(
            "ip",
            "-n",
            self._lan.name,
            *f"link add {self._port} up master lan type veth peer eth0 netns {self.name}".split(),
        )
        self.ip(f"address add {self.address}/24 dev eth0")
        self.ip("link set eth0 up")

    def set_cable(self, state):
        """Sets the far end "up" or "down". The host keeps its address either way."""
        run("ip", "-n", self._lan.name, "link", "set", self._port, state)

    def add_link(self, name, address, *, running=True):
        """Adds an interface that leads to no other host, as Docker, libvirt or a VPN would."""
        self.ip(f"link add {name} up type veth peer name {name}-end")
        self.ip(f"address add {address} dev {name}")
        self.ip(f"link set {name}-end {'up' if running else 'down'}")

    def move_to(self, address):
        self.ip("address flush dev eth0")
        self.ip(f"address add {address}/24 dev eth0")
        self.address = address

    def drop(self, *conditions):
        """Incoming packets that meet any of these nftables conditions, and no longer any others."""
        rules = "".join(f"iifname eth0 {condition} drop;" for condition in conditions)
        table = f"flush ruleset; table inet t {{ chain c {{ type filter hook input priority 0; {rules} }}; }}"
        run("ip", "netns", "exec", self.name, "nft", table)


def run(*command):
    subprocess.run(command, check=True)
