"""Real daemons with their default discovery, on hosts of their own."""

import signal
import time

import pytest

from tests.e2e.people import eventually
from tests.lan import Lan
from tests.strain.forms import IS_LONG, scale
from tests.world import noise
from willowd.net.connection import PING_SECONDS

# Past the point at which a connection is given up and the pauses between dials are at their longest.
OUTAGES = scale([3], [3, 14, 45])
EVERYTHING, NEW_CONNECTIONS = "", "tcp flags & (syn | ack) == syn"


@pytest.fixture
def lan():
    with Lan() as lan:
        yield lan


def share(people, count=2):
    """The tickets are made before there is a network, so that only mDNS can tell of an address."""
    owner, *others = everyone = [people.add(f"person-{number}") for number in range(count)]
    owner.write("first", "text")
    owner.run("create", "notes", owner.folder)
    (owner.home / "settings.toml").write_text('listen = "127.0.0.1:1"')
    for other in others:
        owner.share(other, "notes", "--write")
    (owner.home / "settings.toml").unlink()
    return everyone


def start(*everyone):
    for person in everyone:
        person.start("--listen", "0.0.0.0:7733")


def come_back(what, one, other, mend):
    """Both change something while apart. The long form holds the time to its target."""
    one.write(f"{what} 1", "text")
    other.write(f"{what} 2", "text")
    mend()
    began = time.monotonic()
    one.gets(f"{what} 2", "text")
    other.gets(f"{what} 1", "text")
    print(f"{what}: in step after {(seconds := time.monotonic() - began):.1f} s")
    assert not IS_LONG or seconds < 15


def connected(lan, people):
    alice, bob = share(people)
    hosts = [lan.host(alice), lan.host(bob)]
    start(alice, bob)
    bob.gets("first", "text")
    return alice, bob, hosts


def test_peers_find_each_other_and_sync_with_a_tenth_of_all_packets_lost(lan, people):
    alice, bob = share(people)
    (alice.folder / "large").write_bytes(data := noise(scale(1, 8) * 2**20))
    for person in (alice, bob):
        lan.host(person).drop("numgen random mod 10 == 0")
    start(alice, bob)
    eventually(lambda: (bob.folder / "large").exists(), 170)
    assert (bob.folder / "large").read_bytes() == data


@pytest.mark.parametrize("seconds", OUTAGES)
@pytest.mark.parametrize("outage", ["partition", "one way only", "frozen"])
def test_peers_are_in_step_again_after(lan, people, outage, seconds):
    alice, bob, hosts = connected(lan, people)
    cut_off = {"partition": hosts, "one way only": hosts[:1], "frozen": []}[outage]
    for host in cut_off:
        host.drop(EVERYTHING)
    bob.daemon.send_signal(signal.SIGCONT if cut_off else signal.SIGSTOP)
    alice.write("meanwhile", "text")
    time.sleep(seconds)
    assert not cut_off or bob.read("meanwhile") is None or outage == "one way only"
    come_back(
        f"{outage}, {seconds} s",
        alice,
        bob,
        lambda: ([host.drop() for host in hosts], bob.daemon.send_signal(signal.SIGCONT)),
    )


def test_peers_that_start_on_the_two_sides_of_a_partition_find_each_other(lan, people):
    alice, bob = share(people)
    hosts = [lan.host(alice), lan.host(bob)]
    for host in hosts:
        host.drop(EVERYTHING)
    start(alice, bob)
    time.sleep(scale(5, 40))
    assert bob.read("first") is None
    come_back("strangers so far", alice, bob, lambda: [host.drop() for host in hosts])


def test_a_changed_address_is_followed(lan, people):
    alice, bob, hosts = connected(lan, people)
    for number, host in enumerate(hosts):
        host.move_to(f"10.7.0.{100 + number}")
    come_back("new addresses", alice, bob, lambda: None)


def test_an_interface_that_appears_late_is_used(lan, people):
    alice, bob = share(people)
    _, late = lan.host(alice), lan.host(bob, plugged=False)
    start(alice, bob)
    time.sleep(scale(3, 20))
    come_back("late interface", alice, bob, late.plug)


def test_a_device_that_can_only_dial_out_syncs_both_ways(lan, people):
    alice, bob = share(people)
    lan.host(alice).drop(NEW_CONNECTIONS)
    lan.host(bob).drop()
    come_back("firewall", alice, bob, lambda: start(alice, bob))


def test_ten_devices_converge_and_a_change_does_not_echo(lan, people):
    everyone = share(people, 10)
    for person in everyone:
        lan.host(person)
        person.write(person.directory.name, "text")
    start(*everyone)
    names = {"first", *(person.directory.name for person in everyone)}
    eventually(lambda: all(person.read(name) == "text" for person in everyone for name in names), 170)

    def are_all_level():
        return all(
            [peer["level"] for peer in person.json("status")["peers"]] == [True] * 9 for person in everyone
        )

    def listings():
        return sum(
            e["count"]
            for person in everyone
            for e in person.json("log")
            if (e["event"], e["path"]) == ("listed", "once")
        )

    eventually(are_all_level)
    everyone[3].run("put", "notes/once", stdin=b"text")
    eventually(lambda: all(person.read("once") for person in everyone) and are_all_level())
    told = listings()
    assert 9 <= told <= 9 + 9 * 8  # each device tells each other once at most
    time.sleep(PING_SECONDS)  # each connection takes a turn meanwhile
    assert listings() == told
    assert all(
        {file.name for file in person.folder.iterdir()} == {*names, "once", ".willowd"} for person in everyone
    )
