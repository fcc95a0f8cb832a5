import codecs

import pytest

from capabilities.approvals import Approval, Petition, approve
from capabilities.areas import Area
from capabilities.timestamps import SECOND
from protocol.errors import PeerError
from protocol.messages import News, Proof
from tests.support.groups import add, create, devices, hand_over, remove, set_rule, sign, take
from tests.support.rogue import Rogue, authored
from tests.support.world import Meeting, meet
from willowd.commands import group_exchange, groups
from willowd.errors import UserError
from willowd.formats import ids

FILES = {"a": "text"}
HOUR = 3600 * SECOND


def is_served(reader, server):
    name = f"probe {server.world.now}"
    server.write(name, "new")
    meet(reader, server)
    return name in reader.files()


def joined(ticket, *nodes):
    for node in nodes:
        node.join(ticket, node.folder)
    return nodes


@pytest.fixture
def family(world):
    """The owner has granted to a group of two devices, of which it knows only the id."""
    owner, desktop, laptop = world.owner(FILES), world.node("desktop"), world.node("laptop")
    group = create(desktop, "ann")
    add(desktop, "ann", laptop)
    ticket = owner.grant("notes", group, write=True)
    joined(ticket, desktop, laptop)
    meet(desktop, owner)
    meet(laptop, owner)
    return owner, desktop, laptop, ticket


def test_a_new_device_needs_only_the_groups_ticket_and_not_the_granter(world, family):
    owner, desktop, laptop, ticket = family
    [phone] = joined(ticket, world.node("phone"))
    assert not is_served(phone, owner)
    assert "does not admit this device" in phone.problems()[""]
    add(desktop, "ann", phone)
    meet(phone, desktop)
    assert phone.files() == laptop.files() == FILES
    assert f"waits to write until {ids.short(owner.id)}, who shared it" in phone.problems()[""]
    phone.write("b", "phone's")
    meet(phone, owner)
    assert owner.files() == phone.files() and "b" in owner.files()
    assert phone.problems() == {}


def test_a_seat_reaches_its_member_through_another_device(world, family):
    owner, desktop, _, ticket = family
    [phone] = joined(ticket, world.node("phone"))
    add(desktop, "ann", phone)
    meet(desktop, owner)
    phone.write("b", "phone's")
    meet(phone, desktop)
    assert desktop.files()["b"] == "phone's"


def test_a_removed_device_is_out_wherever_that_is_known_whatever_version_it_shows(world, family):
    owner, desktop, laptop, _ = family
    friend = world.member("friend", owner)
    remove(desktop, "ann", laptop)
    meet(desktop, owner)
    meet(owner, friend)
    friend.restart()
    for server in (desktop, owner, friend):
        rogue = Rogue(server).enter(laptop.key, laptop.space.grants[0], laptop.store.access_store.access)
        rogue.list(owner.space.namespace, Area())
        assert rogue.sync_messages == []
    assert not is_served(laptop, owner)
    assert "does not admit this device" in laptop.problems()[""] and laptop.files() == FILES
    with pytest.raises(UserError, match="for good"):
        add(desktop, "ann", laptop)


def test_a_removal_ends_a_connection_that_is_open(family):
    owner, desktop, laptop, _ = family
    meeting = Meeting(laptop, owner).run()
    remove(desktop, "ann", laptop)
    meet(desktop, owner)
    owner.put("notes/secret", "new")
    assert meeting.run().ending and laptop.ls() == ["a"]


def test_a_removed_members_work_stays_and_its_writing_ends_when_the_granter_hears(world, family):
    owner, desktop, laptop, _ = family
    [seat] = laptop.store.access_store.writes(laptop.space.grants)
    laptop.write("early", "laptop's")
    meet(laptop, owner)
    meet(desktop, owner)
    remove(desktop, "ann", laptop)
    assert f"to hear that {ids.short(laptop.id)} has left" in desktop.problems()[""]
    meet(desktop, owner)
    late = authored(laptop.key, seat, (b"late",), world.now).signed
    Rogue(desktop).enter(owner.key, owner.space.grants[0]).push(late)
    assert (desktop.ls(), desktop.problems()) == (["a", "early"], {})
    assert {(g.kind, g.receiver, g.depth, g.state) for g in owner.grants()[2:]} == {
        ("member", desktop.id, 2, "live"),
        ("member", laptop.id, 2, "revoked"),
    }


def test_a_removal_leaves_a_devices_own_grant_and_its_other_groups_alone(family):
    owner, desktop, laptop, _ = family
    laptop.join(owner.grant("notes", create(laptop, "other"), write=True))
    laptop.join(owner.grant("notes", laptop, write=True))
    meet(laptop, owner)
    remove(desktop, "ann", laptop)
    meet(desktop, owner)
    meet(laptop, owner)
    assert len(laptop.store.access_store.writes(laptop.space.grants)) == 2


def test_revoking_a_group_ends_its_reading_and_writing_even_from_further_up(world):
    owner, middle = world.pair(FILES)
    member = world.node("member")
    group = create(member, "ann")
    joined(middle.grant("notes", group, write=True), member)
    meet(owner, middle)
    meet(member, middle)
    [seat] = member.store.access_store.writes(member.space.grants)
    owner.revoke(group)
    assert owner.store.access_store.is_revoked(seat)
    assert not is_served(member, owner)
    meet(owner, middle)
    member.join(middle.grant("notes", group, write=True))
    member.write("b", "again")
    meet(member, middle)
    assert middle.files()["b"] == "again"


def test_a_group_revoked_from_above_writes_no_more_though_its_seats_were_unknown_there(world):
    owner, middle = world.pair(FILES)
    member = world.node("member")
    group = create(member, "ann")
    joined(middle.grant("notes", group, write=True), member)
    meet(member, owner)
    owner.revoke(group)
    member.write("a", "late")
    meet(member, middle)
    assert middle.files() == {"a": "late"}
    meet(middle, owner)
    assert owner.files() == middle.files() == FILES


def test_revoking_one_group_leaves_another_with_the_same_path_writing(family):
    owner, desktop, _, _ = family
    owner.grant("notes", create(owner, "readers"))
    owner.revoke("readers")
    desktop.write("b", "desktop's")
    meet(desktop, owner)
    assert "b" in owner.files()


def test_the_same_change_by_two_signers_is_a_fork_on_every_device(world):
    one, other, new = map(world.node, ("one", "other", "new"))
    create(one, "g")
    add(one, "g", other, "admin")
    hand_over(one, "g", other)
    deep = "(" * 15 + "({} & {})" + ")" * 15
    for node in (one, other):
        add(node, "g", new)
        set_rule(node, "g", "sign", deep, node, new)
    hand_over(one, "g", other)
    hand_over(other, "g", one)
    assert groups.show(one.device, "g") == groups.show(other.device, "g")
    assert len(list(one.store.access_store.groups)) == 6


def test_a_group_that_is_full_can_still_remove(world, monkeypatch):
    monkeypatch.setattr("capabilities.groups.MAX_VERSIONS", 4)
    node, *others = map(world.node, "abcd")
    create(node, "g")
    with pytest.raises(UserError, match="all the versions"):
        for other in others:
            add(node, "g", other)
    remove(node, "g", others[0])
    assert devices(node, "g") == {node.id, others[1].id}


def test_revoking_a_member_says_to_remove_it_and_a_groups_grant_is_not_passed_on(world, family):
    owner, desktop, laptop, _ = family
    with pytest.raises(UserError, match="through the group"):
        owner.revoke(laptop)
    with pytest.raises(UserError, match="cannot be passed on"):
        desktop.grant("notes", world.node("x"))


def test_a_member_cannot_be_impersonated(world, family):
    owner, desktop, laptop, _ = family
    rogue, grant = Rogue(owner).draw(), laptop.space.grants[0]
    rogue.offer(grant)
    own = rogue.proof(world.node("thief").key, grant.read)
    rogue.say(Proof(own.capability, own.signature, rogue.proof(desktop.key, grant.read).membership))
    assert isinstance(rogue.ending, PeerError) and rogue.sync_messages == []


def test_a_team_is_a_group_of_groups(world):
    owner, lead, ann, ben, laptop = world.owner(FILES), *map(world.node, ("lead", "ann", "ben", "laptop"))
    team = create(lead, "team")
    add(lead, "team", create(ann, "ann"))
    add(lead, "team", create(ben, "ben"))
    hand_over(lead, "team", owner)
    joined(owner.grant("notes", "team"), lead, ann, ben, laptop)
    add(ann, "ann", laptop)
    create(ann, "private")
    for node in (ann, ben):  # neither knows the team, so each learns here which of its groups to show
        meet(node, owner)
    assert is_served(ann, owner) and is_served(ben, owner) and is_served(laptop, owner)
    meet(lead, owner)
    assert devices(lead, "team") == {lead.id, ann.id, ben.id, laptop.id}
    remove(lead, "team", groups.show(lead.device, "ann").id)
    meet(lead, owner)
    assert [is_served(node, owner) for node in (ann, laptop, ben)] == [False, False, True]
    assert groups.show(ben.device, "team").id == team
    assert "private" not in {version.body.name for version in owner.store.access_store.groups}


def test_a_group_that_no_grant_leads_to_is_neither_sent_nor_kept(world):
    alice, bob = world.pair(FILES)
    create(alice, "private")
    create(bob, "junk")
    rogue = Rogue(alice).enter(bob.key, bob.space.grants[0])
    rogue.say(News(tuple(version.signed for version in bob.store.access_store.groups)))
    assert b"private" not in rogue.plaintext
    assert len(list(alice.store.access_store.groups)) == 1


@pytest.fixture
def board(world):
    owner, *three = world.owner(FILES), *map(world.node, "abc")
    group = create(three[0], "board")
    for which in ("sign", "evolve"):
        set_rule(three[0], "board", which, "[{}, ed25519:{}, {}]/2", *three)
    hand_over(three[0], "board", *three[1:])
    ticket = owner.grant("notes", group)
    return owner, *joined(ticket, *three), ticket


def test_two_of_three_must_approve_reading_and_the_approval_ends(world, board):
    owner, a, b, _, _ = board
    assert not is_served(a, owner)
    take(a, sign(b, group_exchange.request(a.device, "board", HOUR).result))
    a.restart()
    assert is_served(a, owner) and a.problems() == {}
    assert not is_served(b, owner)
    meeting = Meeting(a, owner).run()
    world.now += HOUR
    owner.put("notes/secret", "new")
    assert meeting.run().ending and "secret" not in a.ls()
    assert not is_served(a, owner)


def test_an_outsider_needs_two_approvals_that_name_it(world, board):
    owner, a, b, c, ticket = board
    guest, other = joined(ticket, world.node("guest"), world.node("other"))
    hand_over(a, "board", guest)
    request = group_exchange.request(guest.device, "board", HOUR).result
    assert "not enough" in take(guest, sign(a, request)).hints[-1]
    assert not is_served(guest, owner)
    take(guest, sign(b, request))
    assert is_served(guest, owner)
    with pytest.raises(UserError, match="another device's"):
        take(other, sign(c, request))
    other.store.access_store.add_approvals(guest.store.access_store.access.approvals, world.now)
    assert not is_served(other, owner)
    petition = Petition(ids.parse_id(groups.show(a.device, "board").id), other.key.public, world.now + HOUR)
    forged = Approval(petition, b.key.public, approve(other.key, petition).signature)
    other.store.access_store.add_approvals([approve(a.key, petition), forged], world.now)
    hand_over(a, "board", other)
    with pytest.raises(PeerError, match="wrong signature"):
        is_served(other, owner)


def test_two_of_three_must_approve_a_change(world, board):
    _, a, b, c, _ = board
    guest = world.node("guest")
    proposal, stale = add(a, "board", guest).result, remove(a, "board", c).result
    assert devices(a, "board") == set()
    with pytest.raises(UserError, match="needs more signers"):
        take(b, sign(a, proposal))
    with pytest.raises(UserError, match="no say"):
        sign(guest, proposal)
    assert guest.id in "".join(group_exchange.review(b.device, [proposal.encode()]))
    take(a, sign(b, proposal))
    assert devices(a, "board") == devices(b, "board") == {guest.id}
    with pytest.raises(UserError, match="has changed since"):
        sign(b, stale)


def test_signatures_given_side_by_side_add_up(world):
    a, b, c, guest = map(world.node, ("a", "b", "c", "guest"))
    create(a, "all")
    set_rule(a, "all", "evolve", "{} & {} & {}", a, b, c)
    proposal = add(a, "all", guest).result
    take(a, sign(b, proposal) + "\n" + sign(c, proposal))
    assert guest.id in devices(a, "all")


def test_the_commands_hold_each_role_to_its_part(world):
    admin, granter, revoker, prover, new = map(world.node, ("admin", "granter", "revoker", "prover", "new"))
    create(admin, "g")
    for node in (granter, revoker, prover):
        add(admin, "g", node, {"granter": "grant", "revoker": "revoke", "prover": "prove"}[node.name])
    assert [member.roles for member in groups.show(admin.device, "g").members] == [
        ["prove", "grant", "revoke", "admin"],
        ["prove"],
        ["grant"],
        ["revoke"],
    ]
    hand_over(admin, "g", granter, revoker, prover)
    for refused in (
        lambda: add(prover, "g", new),
        lambda: add(revoker, "g", new),
        lambda: add(granter, "g", granter),
        lambda: add(granter, "g", create(granter, "mine")),
        lambda: add(granter, "g", new, "admin"),
        lambda: remove(granter, "g", prover),
        lambda: remove(revoker, "g", admin),
        lambda: set_rule(granter, "g", "evolve", "{}", granter),
    ):
        with pytest.raises(UserError, match="do not allow"):
            refused()
    add(granter, "g", new)
    hand_over(granter, "g", revoker)
    remove(revoker, "g", prover)
    assert devices(revoker, "g") == {admin.id, new.id}


def test_a_fork_is_reported_and_an_admin_ends_it(world, family):
    owner, desktop, laptop, ticket = family
    [thief] = joined(ticket, world.node("thief"))
    add(desktop, "ann", laptop, "admin")
    meet(desktop, laptop)
    remove(desktop, "ann", laptop)
    add(laptop, "ann", thief)
    hand_over(laptop, "ann", thief)
    assert is_served(thief, owner)  # the owner has not heard
    meet(desktop, owner)
    assert [is_served(node, owner) for node in (thief, laptop, desktop)] == [False, False, True]
    assert "has forked" in owner.problems()[None] and groups.show(desktop.device, "ann").forked
    add(desktop, "ann", desktop)
    meet(desktop, owner)
    assert owner.problems() == {} and devices(owner, "ann") == {desktop.id}


def test_changes_that_would_break_a_group_are_refused(world):
    node = world.node("node")
    for number in range(9):
        create(node, f"g{number}")
    for number in range(7):
        add(node, f"g{number + 1}", f"g{number}")
    set_rule(node, "g8", "evolve", "(" * 16 + "{} & g7" + ")" * 16, node)
    for refused, reason in [
        (lambda: add(node, "g8", "g7"), "deep"),
        (lambda: add(node, "g0", "g2"), "inside itself"),
        (lambda: set_rule(node, "g0", "sign", "g0"), "inside itself"),
        (lambda: remove(node, "g0", node), "nobody could change"),
        (lambda: remove(node, "g0", "g8"), "is not in"),
        (lambda: set_rule(node, "g0", "sign", "(" * 10**6), "longer than"),
        (lambda: set_rule(node, "g0", "sign", "g8 &"), "where an id should be"),
        (lambda: set_rule(node, "g0", "sign", "nobody"), "neither an id nor"),
        (lambda: create(node, "g0"), "another group"),
        (lambda: create(node, "a b"), "cannot name"),
        (lambda: create(node, "\udcff"), "cannot name"),
        (lambda: add(node, "g8", "g0", "admin"), "brackets"),
    ]:
        with pytest.raises(UserError, match=reason):
            refused()
    assert groups.show(node.device, "g0").version == 1


@pytest.mark.parametrize(
    "save",
    [
        lambda text: codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode(),
        lambda text: text.encode("utf-16"),
        lambda text: ("Here it is:\n> " + text.replace("\n", "\n> ") + "\n\nAnn").encode(),
    ],
)
def test_a_group_file_is_read_as_people_save_it(world, save):
    one, other = world.node("one"), world.node("other")
    group = create(one, "ann")
    text = group_exchange.export(one.device, "ann").result
    assert group_exchange.import_(other.device, None, [save(text)]).result == group


def test_a_bad_group_file_or_a_taken_name_changes_nothing(world):
    one, other = world.node("one"), world.node("other")
    theirs, mine = create(one, "ann"), create(other, "ann")
    text = group_exchange.export(one.device, "ann").result
    for bad, reason in [
        (text, "--as"),
        (text[:-30], "cut off"),
        (text.replace("\n", "\nx", 1), "altered"),
        ("", "not a group file"),
        (text.replace("group1", "group2"), "newer willowd"),
    ]:
        with pytest.raises(UserError, match=reason):
            take(other, bad)
    assert len(list(other.store.access_store.groups)) == 1
    take(other, text, "other-ann")
    assert [groups.show(other.device, name).id for name in ("ann", "other-ann")] == [mine, theirs]
