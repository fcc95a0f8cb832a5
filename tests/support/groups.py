"""The group commands, for devices that meet in memory."""

from willowd.commands import group_exchange, groups


def create(node, name):
    return groups.create(node.device, name).result


def add(node, name, member, *roles):
    return groups.add(node.device, name, getattr(member, "id", member), list(roles))


def remove(node, name, member):
    return groups.remove(node.device, name, getattr(member, "id", member))


def set_rule(node, name, which, text, *members):
    return groups.rule(node.device, name, which, text.format(*(getattr(m, "id", m) for m in members)))


def take(node, text, name=None):
    return group_exchange.import_(node.device, name, [text.encode()])


def hand_over(giver, name, *takers):
    for taker in takers:
        take(taker, group_exchange.export(giver.device, name).result)


def sign(node, text):
    return group_exchange.approve(node.device, [text.encode()]).result


def devices(node, name):
    return set(groups.show(node.device, name).devices)
