import json

import pytest
from standardwebhooks import Webhook, WebhookVerificationError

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
