"""Real daemons with their default discovery, on hosts of their own."""

import itertools
import signal
import time

import pytest
import zeroconf

from tests.stress.forms import IS_LONG, scale
from tests.support.lan import Lan
from tests.support.people import eventually, released_program
from tests.support.world import noise
from willowd.formats.tickets import parse_ticket
from willowd.net.connection import PING_SECONDS

# Past the point at which a connection is given up and the pauses between dials are at their longest.
OUTAGES = scale([3], [3, 14, 45])
EVERYTHING, NEW_CONNECTIONS = "", "tcp flags & (syn | ack) == syn"
MULTICAST = "udp dport 5353"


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


def add_other_links(host, bridges=2):
    """Every host gets the same addresses, and some of them sort before the LAN's."""
    host.add_link("docker0", "172.17.0.1/16", running=False)
    host.add_link("virbr0", "192.168.122.1/24")
    host.add_link("tun0", "10.0.0.2/24")
    for number in range(bridges):
        host.add_link(f"net{number}", f"10.1.{number}.1/24")


def crowded_hosts(lan, *everyone, bridges=2):
    hosts = [lan.host(person, plugged=False) for person in everyone]
    for host in hosts:
        add_other_links(host, bridges)
        host.plug()
    return hosts


@pytest.mark.parametrize("bridges", [0, 30])
def test_peers_find_each_other_whatever_other_interfaces_both_have(lan, people, bridges):
    alice, bob = share(people)
    crowded_hosts(lan, alice, bob, bridges=bridges)
    start(alice, bob)
    bob.gets("first", "text")
    assert bob.json("status")["problems"] == []


@pytest.mark.parametrize("is_running", [True, False])
def test_a_ticket_leads_to_its_granter_among_many_interfaces_with_no_multicast(lan, alice, bob, is_running):
    alice.write("first", "text")
    alice.run("create", "notes", alice.folder)
    for host in crowded_hosts(lan, alice, bob, bridges=12):
        host.drop(MULTICAST)
    start(*[alice] * is_running)
    ticket = alice.run("grant", "notes", "--to", bob.id)
    assert [address.split(":")[0] for address in parse_ticket(ticket).addresses[:2]] == [
        "10.7.0.1",
        "10.0.0.2",
    ]
    bob.run("join", ticket, bob.folder)
    start(bob, *[alice] * (not is_running))
    bob.gets("first", "text")


def test_a_code_is_found_among_many_interfaces_after_the_first_announcements_were_lost(lan, alice, bob):
    alice.write("first", "text")
    alice.run("create", "notes", alice.folder)
    hosts = crowded_hosts(lan, alice, bob, bridges=12)
    for host in hosts:
        host.drop(EVERYTHING)
    start(alice, bob)
    time.sleep(scale(4, 70))
    for host in hosts:
        host.drop()
    _, code = alice.offer(alice.folder)
    bob.run("join", code, bob.folder)
    bob.gets("first", "text")


def test_an_idle_daemon_announces_one_links_addresses_and_then_grows_quiet(lan, alice, tmp_path):
    alice.run("create", "notes")
    [host], packets = crowded_hosts(lan, alice), lan.record(tmp_path / "packets")
    start(alice)
    eventually(packets)
    host.add_link("late0", "10.2.0.1/24")  # A change on another link is no news on this one.
    eventually(lambda: packets()[-1][0] - packets()[0][0] > 14)
    responses = [message.answers() for _, _, message in packets() if message.is_response()]
    records = [record for response in responses for record in response]
    assert {r.address for r in records if isinstance(r, zeroconf.DNSAddress)} == {bytes([10, 7, 0, 1])}
    assert {r.text for r in records if isinstance(r, zeroconf.DNSText)} == {b"\0"}
    assert len(responses) == 3
    asked = [time for time, _, message in packets() if message.is_query()]
    assert all(b - a > 0.9 * 2**n for n, (a, b) in enumerate(itertools.pairwise(asked)))


@pytest.mark.parametrize("absence", ["asleep", "link down", "no carrier"])
def test_a_daemon_announces_itself_when_it_is_back(lan, alice, tmp_path, absence):
    alice.run("create", "notes")
    host, packets = lan.host(alice), lan.record(tmp_path / "packets")

    def announcements():
        return [time for time, _, message in packets() if message.is_response() and message.answers()[0].ttl]

    def set_present(is_present):
        state = "up" if is_present else "down"
        if absence == "asleep":
            alice.daemon.send_signal(signal.SIGCONT if is_present else signal.SIGSTOP)
        elif absence == "link down":
            host.ip(f"link set eth0 {state}")
        else:
            host.set_cable(state)

    start(alice)
    eventually(lambda: len(announcements()) >= 3)
    set_present(False)
    time.sleep(5)
    back = time.monotonic()
    set_present(True)
    eventually(lambda: announcements()[-1] > back)
    print(
        f"{absence}: announced after {(seconds := min(t for t in announcements() if t > back) - back):.1f} s"
    )
    assert not IS_LONG or seconds < 5


@pytest.mark.parametrize("dials", ["released", "current"])
def test_the_released_daemon_and_this_one_find_each_other(lan, people, dials):
    current, released = people.add("current"), people.add("released-device", released_program())
    current.write("first", "text")
    current.run("create", "notes", current.folder)
    (current.home / "settings.toml").write_text('listen = "127.0.0.1:1"')
    current.share(released)
    (current.home / "settings.toml").unlink()
    hosts = crowded_hosts(lan, current, released)
    hosts[dials == "released"].drop(NEW_CONNECTIONS)
    start(*([current, released] if dials == "released" else [released, current]))
    released.gets("first", "text")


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
