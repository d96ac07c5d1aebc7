"""Open the user's server as a source of values."""

from collections.abc import Callable

from marginald_worker.contract.endpoints import Callback
from marginald_worker.contract.limits import Limits
from marginald_worker.contract.signature import Signature
from marginald_worker.evaluators.dispatch import CallbackSource
from marginald_worker.evaluators.pacing import Pace
from marginald_worker.evaluators.protocols import BatchProtocol, Protocol
from marginald_worker.evaluators.source import Source
from marginald_worker.evaluators.umbridge import UmBridge
from marginald_worker.outbound.addresses import AddressRule
from marginald_worker.outbound.client import Client
from marginald_worker.outbound.network import GuardedNetwork


def open_callback(
    callback: Callback,
    *,
    job_id: str,
    signature: Signature,
    workers: int,
    rule: AddressRule,
    limits: Limits,
    answered_before: bool = False,
    observe: Callable[[float], None] = lambda seconds: None,
) -> Source:
    """`answered_before` makes it ride out an outage at once; `observe` is told each latency."""
    is_umbridge = callback.protocol == "umbridge"
    client = Client(
        callback.url,
        callback.headers,
        GuardedNetwork(rule),
        timeout=callback.timeout,
        max_bytes=limits.max_reply_bytes,
        # On a kept connection plumber's replies wait 40 ms for a delayed ACK, and a balancer
        # cannot spread the requests. UM-Bridge's C++ server gives one of its few threads to each
        # connection, idle or not. So it is kept only where new ones would cost more.
        keep_alive=callback.url.startswith("https:"),
    )
    protocol: Protocol = (
        UmBridge(callback.model, signature, limits)
        if is_umbridge
        else BatchProtocol(job_id, signature, limits)
    )
    most_bytes = limits.max_reply_bytes
    batch_size = 1 if is_umbridge else callback.batch_size or signature.most_points(most_bytes)
    pace = Pace(batch_size, callback.concurrency, callback.timeout, most_bytes, workers)
    return CallbackSource(
        client,
        protocol,
        pace,
        signature.names,
        callback.concurrency,
        limits.callback_patience,
        answered_before,
        observe,
    )
