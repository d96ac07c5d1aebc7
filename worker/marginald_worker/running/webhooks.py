"""Tell a user's server that a job has ended, in the Standard Webhooks form."""

import base64
import hmac
import logging
import time
from collections.abc import Sequence
from contextlib import suppress

from marginald_worker.contract.endpoints import Webhook
from marginald_worker.contract.job import Delivery
from marginald_worker.contract.request import JobRequest
from marginald_worker.outbound.addresses import AddressRule
from marginald_worker.outbound.client import OutboundError, post_once
from marginald_worker.store.queue import DueWebhook, Queue
from marginald_worker.store.script import UnavailableError

logger = logging.getLogger(__name__)

TIMEOUT_SECONDS = 15
_FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 3600.0
# The standard's way for a receiver to say that it wants no more.
_GONE = 410


def signed_headers(
    message_id: str, timestamp: int, body: bytes, keys: Sequence[bytes]
) -> dict[str, str]:
    headers = {"webhook-id": message_id, "webhook-timestamp": str(timestamp)}
    if keys:
        content = f"{message_id}.{timestamp}.".encode() + body
        digests = [base64.b64encode(hmac.digest(key, content, "sha256")).decode() for key in keys]
        headers["webhook-signature"] = " ".join(f"v1,{digest}" for digest in digests)
    return headers


def signing_keys(webhook: Webhook) -> list[bytes]:
    """A secret without `whsec_` is its own key, but the reference verifier reads it as base64.

    So it signs in both ways. A receiver accepts a delivery if any of its signatures matches.
    """
    if (key := webhook.signing_key()) is None:
        return []
    if key.decode(errors="replace") == webhook.secret:
        with suppress(ValueError):
            if decoded := base64.b64decode(key.decode() + "=="):
                return [key, decoded]
    return [key]


def deliver(due: DueWebhook, queue: Queue, rule: AddressRule, retry_seconds: float) -> None:
    """Try once, and store the outcome. If that cannot be stored, it comes due again."""
    attempts = (due.job.webhook or Delivery()).attempts + 1
    fault, pause = _send(due, rule)
    if pause is not None:
        pause = min(max(pause, _FIRST_PAUSE * 2 ** min(attempts - 1, 20)), _LONGEST_PAUSE)
    if fault is None:
        delivery = Delivery(status="delivered", attempts=attempts)
    elif pause is None or due.seconds_since_end + pause > retry_seconds:
        delivery, pause = Delivery(status="failed", attempts=attempts, detail=fault), None
    else:
        delivery = Delivery(attempts=attempts, detail=fault)
    logger.info("Webhook %s", delivery.status, extra={"job_id": due.job.id, "detail": fault})
    with suppress(UnavailableError):
        queue.report_webhook(due.job.id, delivery, pause)


def _send(due: DueWebhook, rule: AddressRule) -> tuple[str | None, float | None]:
    """What went wrong, if anything, and the least pause if another try may help."""
    webhook = JobRequest.restore(due.request).webhook
    assert webhook is not None, "only a job with a webhook comes due"
    body = due.job.model_dump_json(exclude={"webhook"}).encode()
    headers = signed_headers(f"msg_{due.job.id}", int(time.time()), body, signing_keys(webhook))
    try:
        answer = post_once(webhook.url, body, headers, rule=rule, timeout=TIMEOUT_SECONDS)
    except OutboundError as error:
        return error.detail, None if error.code == "callback_refused" else 0.0
    if answer.ok:
        return None, None
    pause = None if answer.status == _GONE else answer.retry_after or 0.0
    return f"The server answered {answer.status}.", pause
