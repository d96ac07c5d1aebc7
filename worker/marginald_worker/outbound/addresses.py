"""Which addresses a callback or a webhook may reach. Pure: nothing here touches the network."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_network
from typing import Self

Address = IPv4Address | IPv6Address
Network = IPv4Network | IPv6Network


def _networks(*blocks: str) -> tuple[Network, ...]:
    return tuple(ip_network(block) for block in blocks)


# The blocks are those of IANA's special-purpose registries. `is_global` is not used, because it
# passes multicast and NAT64, and its answers differ between releases of Python.
_GROUPS = {
    "loopback": _networks("127.0.0.0/8", "::1/128"),
    "private": _networks(
        "10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "100.64.0.0/10", "fc00::/7"
    ),
}
_RESERVED = _networks(
    *("192.0.2.0/24", "198.51.100.0/24", "203.0.113.0/24", "2001:db8::/32", "3fff::/20"),
    *("198.18.0.0/15", "192.88.99.0/24", "240.0.0.0/4", "2001::/23"),
    *("::/3", "4000::/2", "8000::/1"),  # all of IPv6 but global unicast
)
_NEVER = {
    "link-local": _networks("169.254.0.0/16", "fe80::/10"),
    "cloud metadata": _networks(
        *("100.100.100.200/32", "168.63.129.16/32", "192.0.0.0/24"),
        *("fd00:ec2::/32", "fd20:ce::254/128", "fd00:c1::a9fe:a9fe/128"),
    ),
    "multicast or broadcast": _networks("224.0.0.0/4", "255.255.255.255/32", "ff00::/8"),
    # These wrap an IPv4 address in ways that only the network's own routers know.
    "tunnelled": _networks("::/96", "::ffff:0:0:0/96", "64:ff9b:1::/48", "2001::/32", "2002::/16"),
}
_UNSPECIFIED = _networks("0.0.0.0/8", "::/128")
_ENDS_IN_IPV4 = _networks("::ffff:0:0/96", "64:ff9b::/96")
_HOST = re.compile(r"(\*\.)?([a-z0-9_-]+\.)*[a-z_][a-z0-9_-]*")


@dataclass(frozen=True)
class AddressRule:
    """Public addresses, and the hosts and networks that an operator has allowed besides."""

    networks: tuple[Network, ...] = ()
    hosts: tuple[str, ...] = ()

    @classmethod
    def parse(cls, entries: Iterable[str]) -> Self:
        """Read --allow-callbacks."""
        networks: list[Network] = []
        hosts = []
        for entry in entries:
            word = entry.strip().lower().removesuffix(".")
            if word in _GROUPS:
                networks += _GROUPS[word]
            elif _HOST.fullmatch(word):
                hosts += [] if word == "none" else [word]
            else:
                networks.append(_read_network(entry.strip()))
        return cls(tuple(networks), tuple(hosts))

    def refusal(self, host: str, address: Address) -> str | None:
        """Why `host`, which resolves to `address`, may not be reached; None if it may."""
        if _within(address, _ENDS_IN_IPV4):
            address = IPv4Address(address.packed[-4:])
        if _within(address, _UNSPECIFIED):
            return "an address to listen on, not one to call. Use 127.0.0.1 or the machine's name"
        kind = next((name for name, blocks in _GROUPS.items() if _within(address, blocks)), None)
        for name, blocks in _NEVER.items():
            if kind != "loopback" and _within(address, blocks):  # ::1 lies inside ::/96
                return f"a {name} address, which is never allowed"
        if kind is None and not _within(address, _RESERVED):
            return None
        if _within(address, self.networks) or self._names(host.lower().removesuffix(".")):
            return None
        return (
            f"a {kind or 'reserved'} address. Ask the service's operator to add the host to "
            "--allow-callbacks, or use pull mode"
        )

    def _names(self, host: str) -> bool:
        return any(
            host.endswith(allowed[1:]) if allowed.startswith("*.") else host == allowed
            for allowed in self.hosts
        )


def _within(address: Address, networks: Iterable[Network]) -> bool:
    return any(address in network for network in networks)


def _read_network(entry: str) -> Network:
    try:
        return ip_network(entry.strip("[]"), strict=False)
    except ValueError:
        raise ValueError(
            f"--allow-callbacks cannot read {entry!r}. Give hosts with no scheme or port, such as "
            "model.internal, *.lab.internal or 10.1.0.0/16, or the words loopback, private, none."
        ) from None
