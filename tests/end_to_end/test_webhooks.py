import json

import pytest
from standardwebhooks import Webhook, WebhookVerificationError

from marginald_worker.contract.endpoints import Webhook as Endpoint
from marginald_worker.running.webhooks import signing_keys
from tests.support.callback import Callback, Reply
from tests.support.service import until

SECRET = "whsec_" + "c2VjcmV0" * 4


def delivery(service, job_id):
    return until(lambda: (found := service.job(job_id)["webhook"])["status"] != "pending" and found)


def test_a_delivery_is_signed_and_retried_under_one_id(service, callback):
    replies = [Reply(status=204), Reply(status=500)]
    with Callback(lambda _: replies.pop()) as receiver:
        job_id = service.submit(callback.request(webhook={"url": receiver.url, "secret": SECRET}))
        assert delivery(service, job_id) == {"status": "delivered", "attempts": 2, "detail": None}
    (_, first, _), (_, headers, body) = receiver.requests
    assert first["webhook-id"] == headers["webhook-id"]
    job = Webhook(SECRET).verify(body, dict(headers))
    assert (job["id"], job["summary"]["converged"]) == (job_id, True)
    with pytest.raises(WebhookVerificationError):
        Webhook(SECRET).verify(body + b" ", dict(headers))


@pytest.mark.parametrize("secret", ["c2VjcmV0" * 4, "c2VjcmV0cw", "some-words, plainly!"])
def test_a_secret_with_no_prefix_verifies_as_text_and_as_base64(service, secret):
    with Callback(lambda _: Reply(status=204)) as receiver:
        webhook = {"url": receiver.url, "secret": secret}
        job_id = service.submit({"pull": True, "parameters": ["x"], "webhook": webhook})
        service.http.post(f"/v1/jobs/{job_id}/cancel")
        assert delivery(service, job_id)["status"] == "delivered"
    ((_, headers, body),) = receiver.requests
    for verifier in (Webhook(secret.encode()), Webhook(secret)):
        assert verifier.verify(body, dict(headers))["id"] == job_id


@pytest.mark.parametrize("secret", ["clé", "a", "!!!"])
def test_a_secret_that_is_no_base64_signs_as_text_alone(secret):
    assert signing_keys(Endpoint(url="http://127.0.0.1/", secret=secret)) == [secret.encode()]


def test_a_receiver_that_hangs_holds_up_no_job(service, callback):
    with Callback(lambda _: Reply(status=410)) as receiver:
        receiver.hold_after(-1)
        job_id = service.submit({"pull": True, "parameters": ["x"], "webhook": receiver.url})
        service.http.post(f"/v1/jobs/{job_id}/cancel")
        assert receiver.holding.wait(60)
        assert service.solve(callback.request())["converged"]
        receiver.release()
        assert delivery(service, job_id)["status"] == "failed"
    assert json.loads(receiver.requests[0][2])["status"] == "cancelled"
