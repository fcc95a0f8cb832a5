import itertools
import os
import random

import pytest

from capabilities import groups as limits
from capabilities.errors import Invalid, Unauthorised
from capabilities.group_drafts import Draft
from capabilities.group_versions import Rule, SignedVersion, first_version, member_of
from capabilities.groups import MAX_NESTING, Groups
from capabilities.keys import SecretKey, is_group

ADMIN, A, B, C, D, X = (SecretKey(bytes([n]) * 32) for n in range(1, 7))


def named(party):
    return member_of(getattr(party, "public", party))


class Book:
    """What one device knows. Every change is signed as told, and checked as a peer's would be."""

    def __init__(self, groups=None):
        self.groups = groups or Groups()

    def copy(self):
        return Book(self.groups)

    def hear(self, *others):
        for other in others:
            self.groups = self.groups.extended(version.signed for version in other.groups)
        return self

    def create(self, creator=ADMIN):
        first = first_version("g", creator.public, random.Random(len(list(self.groups))).randbytes)
        self.groups = self.groups.extended([first])
        return first.id

    def change(self, group, *signers, under=Rule.EVOLVE, add=(), remove=(), **rules):
        draft = Draft(self.groups, group)
        for rule, party in add:
            draft.add(rule, named(party))
        for party in remove:
            draft.remove(named(party))
        for rule, (text, *parties) in rules.items():
            draft.rules[rule] = text.format(*map(named, parties))
        signed = draft.version(under, os.urandom)
        for key in signers:
            signed = signed.signed_by(key)
        self.groups.check(signed)
        self.groups = self.groups.extended([signed])
        return signed

    def admitted(self, group):
        return {key for key in (ADMIN, A, B, C, D, X) if self.groups.admits(group, key.public)}


@pytest.fixture
def book():
    return Book()


def provers(*parties):
    return [(Rule.SIGN, party) for party in parties]


def test_no_groups_id_can_be_a_devices(book):
    assert all(is_group(book.create()) for _ in range(40))
    assert not any(is_group(SecretKey(bytes([n]) * 32).public) for n in range(40))


def test_a_chain_is_verified_from_its_base(book):
    group = book.create()
    book.change(group, ADMIN, evolve=("{}", A))
    book.change(group, A, add=provers(B))
    with pytest.raises(Unauthorised):
        book.change(group, ADMIN, add=provers(X))
    base, second, third = (version.signed for version in book.groups)
    assert Book(Groups().extended([base, second, third])).admitted(group) == {ADMIN, B}
    forged = SignedVersion(second.body, ((ADMIN.public, X.sign(second.id)),))
    for broken in (
        [second, third],
        [base, third],
        [base, forged, third],
        [base, SignedVersion(second.body), third],
    ):
        assert B not in Book(Groups().extended(broken)).admitted(group)


def test_a_group_evolves_another_through_its_sign_rule(book):
    a, b = book.create(), book.create(B)
    book.change(b, B, sign=("{}", C))
    book.change(a, ADMIN, evolve=("{}", b))
    book.change(a, C, add=provers(D))
    assert book.admitted(a) == {ADMIN, D}
    with pytest.raises(Unauthorised):
        book.change(a, X, add=provers(X))


ACTIONS = {
    "add a prover": {"add": provers(X)},
    "remove a prover": {"remove": [B]},
    "add a granter": {"add": [(Rule.GRANT, X)]},
    "add a revoker": {"add": [(Rule.REVOKE, X)]},
    "add an admin": {"add": [(Rule.EVOLVE, X)]},
    "remove an admin": {"remove": [C]},
    "remove a granter": {"remove": [D]},
    "swap provers": {"add": provers(X), "remove": [B]},
    "drop a prover without removing it": {"sign": ("{} | {} | {}", ADMIN, C, D)},
    "make a threshold": {"sign": ("[{}, {}]/2", B, C)},
    "make a new rule": {"other": ("{}", X)},
    "make itself a granter": {"add": [(Rule.GRANT, A), *provers(X)]},
    "make itself a revoker": {"add": [(Rule.REVOKE, A)], "remove": [B]},
    "make itself an admin": {"add": [(Rule.EVOLVE, A), *provers(X)]},
    "make itself a prover": {"add": provers(A)},
}
ALLOWED = {
    Rule.SIGN: set(),
    Rule.GRANT: {"add a prover", "make itself a granter"},  # which it is already
    Rule.REVOKE: {"remove a prover", "make itself a revoker"},
    Rule.EVOLVE: set(ACTIONS),
}


@pytest.mark.parametrize("role", Rule)
def test_each_role_against_each_action(book, role):
    group = book.create()
    book.change(group, ADMIN, add=[*provers(B, C, D), (Rule.EVOLVE, C), (Rule.GRANT, D), (role, A)])
    allowed = set()
    for (action, change), under in itertools.product(ACTIONS.items(), Rule):
        try:
            book.copy().change(group, A, under=under, **change)
        except Unauthorised:
            continue
        allowed.add(action)
    assert allowed == ALLOWED[role]
    assert (A in book.admitted(group)) == (role is Rule.SIGN)


def test_a_granter_cannot_get_round_a_threshold(book):
    group = book.create()
    book.change(group, ADMIN, add=[(Rule.GRANT, A)], sign=("[{}, {}]/2", B, C))
    with pytest.raises(Unauthorised):
        book.change(group, A, under=Rule.GRANT, add=provers(X))


def test_a_revoker_cannot_unseat_an_admin_that_acts_through_a_group(book):
    group, admins = book.create(), book.create(B)
    book.change(group, ADMIN, add=[*provers(B), (Rule.REVOKE, A)], evolve=("{}", admins))
    book.change(group, A, under=Rule.REVOKE, remove=[B])
    book.change(group, B, add=provers(C))
    assert book.admitted(group) == {ADMIN, C}


def test_a_removed_key_is_false_in_every_rule_and_within_every_group(book):
    group, inner = book.create(), book.create(A)
    book.change(group, ADMIN, sign=("{} | {}", A, inner), evolve=("{} | {} | ({} & {})", ADMIN, inner, A, B))
    book.change(group, ADMIN, remove=[A])
    book.change(group, ADMIN, add=provers(A))
    assert book.admitted(group) == set()
    with pytest.raises(Unauthorised):
        book.change(group, A, B, add=provers(X))


def test_two_of_three_change_a_group_and_one_does_not(book):
    group = book.create()
    book.change(group, ADMIN, evolve=("[{}, {}, {}]/2", A, B, C))
    for signers in ([A], [A, A], [A, X], [ADMIN]):
        with pytest.raises(Unauthorised):
            book.change(group, *signers, add=provers(X))
    book.change(group, A, C, add=provers(D))
    assert book.admitted(group) == {ADMIN, D}


def test_approvals_count_only_where_several_are_needed(book):
    group = book.create()
    book.change(group, ADMIN, sign=("{} | [{}, {}, {}]/2", ADMIN, A, B, C))

    def admits(device, *approvers):
        return book.groups.admits(group, device.public, {group: [key.public for key in approvers]})

    assert admits(A, B) and admits(X, A, C)
    assert not (admits(A) or admits(A, A) or admits(X, A) or admits(X, A, D) or admits(X, ADMIN))
    book.change(group, ADMIN, remove=[C])
    assert not (admits(X, A, C) or admits(C, A, B))


def test_a_fork_admits_only_whom_every_branch_does_until_an_admin_of_both_ends_it(book):
    group = book.create()
    book.change(group, ADMIN, add=[*provers(A, B), (Rule.GRANT, A)])
    other = book.copy()
    book.change(group, ADMIN, add=provers(C), remove=[B])
    other.change(group, A, under=Rule.GRANT, add=provers(D))
    assert book.copy().hear(other).admitted(group) == other.hear(book).admitted(group) == {ADMIN, A}
    with pytest.raises(Unauthorised):
        other.change(group, A, under=Rule.GRANT, add=provers(X))
    other.change(group, ADMIN, add=provers(D, B))
    assert book.hear(other).admitted(group) == {ADMIN, A, D}
    assert len(book.groups.branches(group)) == 1


@pytest.mark.parametrize("ousts", [False, True])
def test_a_fork_by_a_removed_admin_lets_in_neither_it_nor_its_friends(book, ousts):
    group = book.create()
    book.change(group, ADMIN, add=[*provers(A, B), (Rule.EVOLVE, A)])
    thief = book.copy()
    book.change(group, ADMIN, remove=[A])
    thief.change(group, A, add=[*provers(X), (Rule.EVOLVE, X)], remove=[ADMIN] * ousts)
    assert book.hear(thief).admitted(group) == ({B} if ousts else {ADMIN, B})
    for signers in ([A], [X], [A, X], *[[ADMIN]] * ousts):
        with pytest.raises(Unauthorised):
            book.change(group, *signers, add=provers(X))
    if not ousts:
        book.change(group, ADMIN)
        assert (len(book.groups.branches(group)), book.admitted(group)) == (1, {ADMIN, B})


def team_run_by_a_person(book):
    team, person = book.create(), book.create(A)
    book.change(person, A, add=provers(B))
    book.change(team, ADMIN, add=provers(person), evolve=("{}", person))
    return team, person


def test_a_device_removed_from_an_admin_group_cannot_change_the_team(book):
    team, person = team_run_by_a_person(book)
    thief = book.copy()
    book.change(person, A, remove=[B])
    thief.change(team, B, add=provers(X), evolve=("{} | {}", person, X))
    thief.change(team, X, add=provers(D))
    assert book.copy().hear(thief).admitted(team) == thief.copy().hear(book).admitted(team) == {ADMIN, A}
    book.hear(thief).change(team, A, add=provers(C))
    assert (len(book.groups.branches(team)), book.admitted(team)) == (1, {ADMIN, A, C})
    assert not book.groups.allows(team, Rule.EVOLVE, [X.public])


def test_what_that_device_changed_before_its_removal_stands(book):
    team, person = team_run_by_a_person(book)
    book.change(team, B, add=provers(C))
    book.change(person, A, remove=[B])
    book.change(person, A, add=provers(D))
    assert (len(book.groups.branches(team)), book.admitted(team)) == (1, {ADMIN, A, C, D})
    for device in (C, D):
        evidence = book.groups.evidence([team], [device.public])
        assert device in Book(Groups().extended(version.signed for version in evidence)).admitted(team)


def test_a_revoker_cannot_vouch_for_what_a_former_member_signs(book, monkeypatch):
    team, person = team_run_by_a_person(book)
    book.change(person, A, add=[*provers(C), (Rule.REVOKE, X)], remove=[B])
    seized = book.change(team, B, sign=("{}", X), evolve=("{}", X))
    monkeypatch.setattr(Groups, "to_vouch_for", lambda *_: [seized.id])
    book.change(person, X, under=Rule.REVOKE, remove=[C])
    assert X not in book.admitted(team) and not book.groups.allows(team, Rule.EVOLVE, [X.public])


def test_a_proof_carries_only_the_groups_that_bear_on_it(book):
    team, mine, other = book.create(), book.create(A), book.create(B)
    book.change(team, ADMIN, add=provers(mine, other))
    assert {version.group for version in book.groups.evidence([team], [A.public])} == {team, mine}


def test_a_cycle_admits_nobody_new_and_shuts_nobody_out(book):
    one, other = book.create(A), book.create(B)
    book.change(one, A, add=provers(other), evolve=("{} | {}", A, other))
    book.change(other, B, add=provers(one, other), evolve=("{}", one))
    book.change(other, A, add=provers(C))
    assert book.admitted(one) == {A, B, C}


def test_nesting_ends_at_its_limit(book):
    nested = [book.create(A)]
    for _ in range(MAX_NESTING):
        nested.append(book.create())
        book.change(nested[-1], ADMIN, sign=("{}", nested[-2]))
    assert (book.admitted(nested[-2]), book.admitted(nested[-1])) == ({A}, set())


def test_rules_built_to_explode_are_given_up_on(book, monkeypatch):
    """Each removal gives the groups below it another question to answer."""
    level = [book.create(A)]
    for depth in range(MAX_NESTING - 1):
        below, level = level, [book.create() for _ in range(8)]
        for number, group in enumerate(level):
            stranger = SecretKey(bytes([depth, number]) * 16)
            book.change(group, ADMIN, add=provers(*below), remove=[stranger])
    looked_at = itertools.count()
    holds = limits.holds
    monkeypatch.setattr(limits, "holds", lambda *arguments: next(looked_at) is None or holds(*arguments))
    assert not book.groups.admits(level[0], X.public)
    assert 1000 < next(looked_at) <= limits.MAX_STEPS


def test_a_group_that_is_flooded_with_versions_admits_nobody(book, monkeypatch):
    monkeypatch.setattr(limits, "MAX_VERSIONS", 3)
    group = book.create()
    for key in (A, B, C):
        assert ADMIN in book.admitted(group)
        book.change(group, ADMIN, add=provers(key))
    assert book.admitted(group) == set()


@pytest.mark.parametrize("member", ["ed25519:deadbeef", "x509:" + "0" * 64, f"darc:{A.public.hex()}"])
def test_a_rule_names_devices_and_groups_only(book, member):
    with pytest.raises(Invalid, match="neither a device nor a group"):
        book.change(book.create(), ADMIN, sign=(member,))
