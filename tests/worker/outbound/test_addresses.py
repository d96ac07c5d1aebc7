"""The address rule, as a pure function and behind stand-ins. Nothing here opens a socket."""

import asyncio
from ipaddress import ip_address

import pytest

from marginald_worker.outbound.addresses import AddressRule
from marginald_worker.outbound.network import GuardedNetwork, OutboundError

NEVER = ["169.254.169.254", "fe80::1", "::ffff:169.254.169.254", "64:ff9b::a9fe:a9fe", "224.0.0.1"]
NEVER += ["192.0.0.192", "100.100.100.200", "fd00:ec2::254", "0.0.0.0", "2002:a00:1::", "ff02::1"]
PRIVATE = [
    "127.0.0.1",
    "::1",
    "10.1.2.3",
    "192.168.0.9",
    "::ffff:10.0.0.1",
    "64:ff9b::7f00:1",
    "fd12::1",
]


def refusal(address, *allowed, host="model.test"):
    return AddressRule.parse(allowed).refusal(host, ip_address(address))


@pytest.mark.parametrize("address", NEVER)
def test_some_addresses_cannot_be_allowed(address):
    assert refusal(address, "0.0.0.0/0", "::/0", "model.test")


@pytest.mark.parametrize("address", PRIVATE)
def test_private_addresses_need_the_operators_word(address):
    assert "--allow-callbacks" in refusal(address)
    assert refusal(address, "loopback", "private") is None


def test_hosts_and_networks_allow_only_themselves():
    assert refusal("93.184.216.34") is None
    assert refusal("10.1.2.3", "10.1.0.0/16") is None
    assert refusal("10.2.2.3", "10.1.0.0/16")
    assert refusal("10.1.2.3", "*.lab.test", host="Model.lab.test.") is None
    assert refusal("10.1.2.3", "*.lab.test", host="otherlab.test")


class Recorder:
    def __init__(self):
        self.hosts = []

    async def connect_tcp(self, host, *_, **__):
        self.hosts.append(host)


def test_the_checked_address_is_the_one_connected_to():
    answers = [["10.0.0.1"], ["169.254.169.254", "127.0.0.1"]]

    async def resolve(_):
        return [ip_address(text) for text in answers.pop()]

    connector = Recorder()
    network = GuardedNetwork(AddressRule.parse(["loopback"]), resolve, connector)
    asyncio.run(network.connect_tcp("model.test", 80))
    with pytest.raises(OutboundError, match="a private address"):
        asyncio.run(network.connect_tcp("model.test", 80))
    assert connector.hosts == ["127.0.0.1"]
