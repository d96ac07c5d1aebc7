import asyncio
import time

import pytest
from httpcore import AsyncMockBackend

from marginald_worker.outbound.addresses import AddressRule
from marginald_worker.outbound.client import Answer, OutboundError, post_once
from marginald_worker.outbound.network import GuardedNetwork
from tests.support.callback import Callback
from tests.support.service import free_port


@pytest.fixture
def in_tokyo(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "JST-9")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.usefixtures("in_tokyo")
@pytest.mark.parametrize(
    "form", ["%a, %d %b %Y %H:%M:%S GMT", "%A, %d-%b-%y %H:%M:%S GMT", "%a %b %e %H:%M:%S %Y"]
)
def test_each_form_of_date_in_retry_after_is_utc(form):
    date = time.strftime(form, time.gmtime(time.time() + 600))
    assert Answer(503, {"retry-after": date}, b"", 0, 0).retry_after == pytest.approx(600, abs=60)


def test_new_connections_are_spread_out_for_a_server_with_a_short_queue():
    async def connect_all():
        network = GuardedNetwork(AddressRule.parse(["loopback"]), connector=AsyncMockBackend([]))
        await asyncio.gather(*(network.connect_tcp("127.0.0.1", 1) for _ in range(64)))

    began = time.monotonic()
    asyncio.run(connect_all())
    assert time.monotonic() - began > 0.1  # a least time, which no load can break


def test_a_failure_tells_whether_the_server_was_reached():
    def connected(url):
        with pytest.raises(OutboundError) as caught:
            post_once(url, b"{}", {}, rule=AddressRule.parse(["loopback"]), timeout=30)
        return caught.value.connected

    with Callback(lambda _: None) as hangs_up:
        assert connected(hangs_up.url)
    assert not connected(f"http://127.0.0.1:{free_port()}")
