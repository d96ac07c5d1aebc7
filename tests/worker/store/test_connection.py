"""Real servers, set up wrongly in each way that would lose or strand a job."""

import asyncio
import logging
import subprocess
from contextlib import suppress

import pytest

from marginald_worker.store.connection import AsyncConnection, Connection, check_at_start
from marginald_worker.store.script import (
    FORMAT,
    FORMAT_KEY,
    GRANT,
    ReplicaError,
    UnavailableError,
    UnfitError,
)
from tests.support.forwarder import Forwarder
from tests.support.service import Redis, free_port

pytestmark = pytest.mark.needs("redis-server")

PUT_MODEL = "put_model", "owner", "name", "{}", 10
RULES = GRANT.partition(": ")[2].split()


@pytest.fixture(
    params=[
        "redis-server",
        pytest.param("redis-server-6.2", marks=pytest.mark.needs("redis-server-6.2")),
    ]
)
def program(request):
    return request.param


@pytest.fixture
def server(tmp_path, program):
    with Redis(tmp_path, program=program) as running:
        yield running


def as_user(server, *rules):
    server.client.execute_command("ACL", "SETUSER", "u", "on", ">p", "resetchannels", *rules)
    return server.url.replace("//", "//u:p@")


def refusal(url):
    """The same for a worker and for the API."""

    async def check_as_the_api():
        connection = AsyncConnection(url)
        try:
            await connection.check()
        finally:
            await connection.close()

    with pytest.raises(UnfitError) as of_worker:
        check_at_start(url)
    with pytest.raises(UnfitError) as of_api:
        asyncio.run(check_as_the_api())
    assert str(of_api.value) == str(of_worker.value)
    return str(of_api.value)


def test_the_grant_that_is_advised_is_enough_and_the_check_leaves_only_the_format(server):
    assert Connection(as_user(server, *RULES)).check() == []
    assert server.client.keys() == [FORMAT_KEY.encode()]
    assert int(server.client.get(FORMAT_KEY)) == FORMAT


@pytest.mark.parametrize(
    ("rules", "words"),
    [
        (["~*", "+@all"], "denies the channel marginald:v1:workers"),
        (["~other:*", "&*", "+@all"], "denies the keys"),
        ([*RULES, "-copy", "-zrangebyscore"], "denies COPY, ZRANGEBYSCORE."),
        ([*RULES, "-@scripting"], "denies scripts"),
    ],
)
def test_what_a_user_is_denied_is_named(server, rules, words):
    message = refusal(as_user(server, *rules))
    assert words in message
    assert GRANT in message


def test_a_denial_in_the_middle_of_a_script_is_an_outage(server):
    connection = Connection(as_user(server, *RULES))
    connection.check()
    as_user(server, *RULES, "-hlen", "-hkeys")
    with pytest.raises(UnfitError, match="denies"):
        connection.call("model_names", "owner")


def test_a_server_that_evicts_gets_no_new_work_until_it_is_mended(server):
    Connection(server.url).call(*PUT_MODEL)
    server.client.config_set("maxmemory-policy", "volatile-lru")
    assert "Set `maxmemory-policy noeviction`" in refusal(server.url)
    connection = Connection(server.url)
    with pytest.raises(UnfitError, match="volatile-lru"):
        connection.call(*PUT_MODEL)
    assert connection.call("model_names", "owner") == [b"name"]
    server.client.config_set("maxmemory-policy", "noeviction")
    assert connection.call(*PUT_MODEL) == 0


def test_what_may_be_right_is_only_a_warning(server, caplog):
    server.client.config_set("appendonly", "no")
    with caplog.at_level(logging.WARNING):
        check_at_start(server.url)
        check_at_start(as_user(server, *RULES, "-info"))
        check_at_start(f"redis://127.0.0.1:{free_port()}")
    unsaved, untold, down = caplog.messages
    assert "Set `appendonly yes`" in unsaved
    assert "does not tell its settings" in untold
    assert "cannot be reached" in down


def test_a_cluster_is_refused_even_without_info(tmp_path, program):
    with Redis(tmp_path, "--cluster-enabled", "yes", program=program) as node:
        assert "`cluster-enabled no`" in refusal(node.url)
        assert "`cluster-enabled no`" in refusal(as_user(node, *RULES, "-info"))


def test_a_full_store_is_an_outage_and_still_passes_the_check(server):
    server.client.config_set("maxmemory", 1)
    connection = Connection(server.url)
    assert connection.check() == []
    with pytest.raises(UnavailableError, match="The store is full"):
        connection.call(*PUT_MODEL)


def test_a_newer_format_is_refused_and_left_alone_even_by_a_running_process(server):
    running = Connection(server.url)
    running.call(*PUT_MODEL)
    server.client.set(FORMAT_KEY, FORMAT + 1)
    assert f"format {FORMAT + 1}, from a newer release" in refusal(server.url)
    with pytest.raises(UnfitError, match="from a newer release"):
        running.call("delete_model", "owner", "name")
    assert int(server.client.get(FORMAT_KEY)) == FORMAT + 1


def test_connections_to_a_demoted_primary_are_dropped(tmp_path, server, program):
    with Redis(tmp_path / "next", program=program) as successor, Forwarder(server.port) as address:
        connection = Connection(f"redis://127.0.0.1:{address.port}")
        connection.call(*PUT_MODEL)
        server.follow(successor)
        address.target = successor.port
        assert "read-only replica" in refusal(server.url)
        with suppress(ReplicaError):  # the one call that finds out
            connection.call("delete_model", "owner", "name")
        assert connection.call(*PUT_MODEL) == 1


def test_a_wrong_password_is_named(server):
    url = as_user(server, *RULES).replace(":p@", ":wrong@")
    assert "refuses the user or password" in refusal(url)


@pytest.mark.parametrize(
    ("url", "words"),
    [
        ("redis://:se/cret@127.0.0.1:1", "percent-encode"),
        ("redis://127.0.0.1:1?colour=blue", "the options after"),
        ("rediss://127.0.0.1:1?ssl_ca_certs=absent.pem", "absent.pem, which is not a file"),
        ("redis+sentinel://127.0.0.1:1", "the name of their primary"),
        ("redis+sentinel://127.0.0.1:1/name?colour=blue", "the options after"),
    ],
)
def test_a_mistake_in_the_url_is_named(url, words):
    assert words in refusal(url)


@pytest.mark.needs("openssl")
def test_certificate_errors_are_named(tmp_path, caplog):
    certificate, key, port = tmp_path / "cert.pem", tmp_path / "key.pem", free_port()
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=store"
    files = ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    subprocess.run([*command.split(), *files], check=True, capture_output=True)
    flags = ["--tls-port", port, "--tls-key-file", key]
    flags += ["--tls-cert-file", certificate, "--tls-ca-cert-file", certificate]
    with Redis(tmp_path, *flags) as server:
        server.client.ping()
        url = f"rediss://127.0.0.1:{port}"
        assert "certificate is not trusted: self-signed certificate" in refusal(url)
        url += f"?ssl_ca_certs={certificate}"
        assert "Hostname mismatch" in refusal(url.replace("127.0.0.1", "localhost"))
        try:  # whether the server's alert comes before it hangs up is a matter of chance
            check_at_start(url)
            said = caplog.text
        except UnfitError as error:
            said = str(error)
        assert "?ssl_certfile=FILE" in said
        assert Connection(f"{url}&ssl_certfile={certificate}&ssl_keyfile={key}").check() == []
