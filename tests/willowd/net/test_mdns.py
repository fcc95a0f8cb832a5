"""What a daemon says and learns on one link, on a virtual clock."""

import itertools
import random
from ipaddress import IPv4Interface

import pytest
import zeroconf

from willowd.formats.addresses import Address
from willowd.net.dialler import MAX_DISCOVERED
from willowd.net.mdns import EAGER_SECONDS, GROUP, LIFETIME_SECONDS, SERVICE, Participant
from willowd.platform.interfaces import Link

DAY = 86400
SENDER = Address("10.7.0.2", 5353)


class Station:
    def __init__(self, host="10.7.0.1", now=0):
        self.host, self.known, self.sent = host, {}, []
        self.participant = Participant(Link("eth0", 2, (IPv4Interface(f"{host}/24"),)), 7733, self._note, now)

    def _note(self, name, addresses):
        self.known[name] = list(map(str, addresses))
        if not addresses:
            del self.known[name]

    def times(self, *, queries):
        return [round(time, 3) for time, message in self.sent if message.is_query() == queries]


def run(end, *stations):
    """Each packet reaches every station, its sender included."""
    while (now := max(0, min(station.participant.next_time for station in stations))) < end:
        for station in stations:
            for packet in station.participant.packets_due(now):
                station.sent.append((now, zeroconf.DNSIncoming(packet.data)))
                for other in stations:
                    other.participant.receive(packet.data, Address(station.host, 5353), now)


def announcement(*hosts, label="a" * 16, lifetime=120):
    info = zeroconf.ServiceInfo(
        SERVICE, f"{label}.{SERVICE}", 7733, parsed_addresses=list(hosts), server=f"{label}.local."
    )
    response = zeroconf.DNSOutgoing(0x8400)
    for record in (info.dns_pointer(lifetime), info.dns_service(lifetime), *info.dns_addresses(lifetime)):
        response.add_answer_at_time(record, 0)
    return response.packets()[0]


def question():
    query = zeroconf.DNSOutgoing(0, multicast=False, id_=77)
    query.add_question(zeroconf.DNSQuestion(SERVICE, 12, 1))
    return query.packets()[0]


def test_an_idle_daemon_announces_three_times_and_asks_ever_less_often():
    run(DAY, station := Station())
    assert station.times(queries=False) == [0, 1, 3]
    pauses = [later - earlier for earlier, later in itertools.pairwise(station.times(queries=True))]
    assert pauses[:12] == [2**power for power in range(12)]
    assert set(pauses[12:]) == {3600}


def test_a_device_that_awaits_its_first_meeting_asks_often_for_ten_minutes_only():
    station = Station()
    station.participant.is_eager = True
    run(DAY, station)
    pauses = [
        (earlier, later - earlier) for earlier, later in itertools.pairwise(station.times(queries=True))
    ]
    assert max(pause for time, pause in pauses if time < EAGER_SECONDS) == 8
    assert pauses[-1][1] == 3600


def test_two_idle_daemons_keep_knowing_each_other_with_a_few_packets_an_hour():
    one, other = Station(), Station("10.7.0.2")
    for end in range(600, DAY, 600):
        run(end, one, other)
        assert [*one.known.values(), *other.known.values()] == [["10.7.0.2:7733"], ["10.7.0.1:7733"]]
    assert len(one.sent) < 4 * 24


def test_a_daemon_is_forgotten_when_it_leaves_or_its_records_end():
    one, leaving, silent = Station(), Station("10.7.0.2"), Station("10.7.0.3")
    run(10, one, leaving, silent)
    [goodbye] = leaving.participant.leave()
    one.participant.receive(goodbye.data, Address("10.7.0.9", 5353), 10)
    assert len(one.known) == 2
    one.participant.receive(goodbye.data, SENDER, 10)
    assert list(one.known.values()) == [["10.7.0.3:7733"]]
    run(LIFETIME_SECONDS + 10, one)
    assert one.known == {}


def test_a_flood_of_questions_is_answered_once_a_second():
    run(100, station := Station())
    answers = []
    for step in range(1000):
        station.participant.receive(question(), SENDER, now := 100 + step / 100)
        answers += station.participant.packets_due(now)
    assert len(answers) == 10


def test_a_plain_dns_client_is_answered_directly_and_only_on_the_link():
    participant, client = Station().participant, Address("10.7.0.2", 40000)
    [reply] = participant.receive(question(), client, 0)
    message = zeroconf.DNSIncoming(reply.data)
    assert (reply.to, message.id, {record.ttl for record in message.answers()}) == (client, 77, {10})
    assert participant.receive(question(), Address("10.8.0.2", 40000), 0) == []


@pytest.mark.parametrize(
    ("listed", "sender", "dialled"),
    [
        (["172.17.0.1", "10.7.0.10", "10.7.0.2"], SENDER, [["10.7.0.2:7733", "10.7.0.10:7733"]]),
        (["172.17.0.1"], SENDER, [["10.7.0.2:7733"]]),
        (["10.7.0.2"], Address("10.8.0.2", GROUP.port), []),
    ],
)
def test_only_addresses_on_the_link_are_taken_from_an_announcement(listed, sender, dialled):
    station = Station()
    station.participant.receive(announcement(*listed), sender, 0)
    assert list(station.known.values()) == dialled


def test_forged_names_are_capped_and_push_out_only_those_of_their_sender():
    station = Station()
    station.participant.receive(announcement("10.7.0.2"), SENDER, 0)
    for number in range(2 * MAX_DISCOVERED):
        station.participant.receive(announcement(label=f"{number:016x}"), Address("10.7.0.9", 5353), 0)
    assert (len(station.known), ["10.7.0.2:7733"] in station.known.values()) == (MAX_DISCOVERED, True)


def test_damaged_packets_raise_nothing():
    participant, generator = Station().participant, random.Random(0)
    for whole in (announcement("10.7.0.2"), question()) * 1000:
        data = bytearray(whole[: generator.choice([len(whole), generator.randrange(1, len(whole))])])
        data[generator.randrange(len(data))] = generator.randrange(256)
        participant.receive(bytes(data), Address("10.7.0.2", generator.choice([5353, 40000])), 0)
        participant.packets_due(0)
