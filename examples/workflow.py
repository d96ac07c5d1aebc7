"""A step in a workflow: submit a job, and be told when it ends. python workflow.py"""

import json
import os
import secrets
import uuid
from http.server import BaseHTTPRequestHandler, HTTPServer

import httpx
from standardwebhooks import Webhook, WebhookVerificationError

URL = os.environ.get("MARGINALD_URL", "http://127.0.0.1:8000")
KEY = os.environ.get("MARGINALD_API_KEY", "none")
SECRET = "whsec_" + secrets.token_hex(16)  # hex digits are valid base64

ended = []


class Receiver(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers["Content-Length"]))
        try:
            ended.append(Webhook(SECRET).verify(body, dict(self.headers)))
            self.send_response(204)
        except WebhookVerificationError:
            self.send_response(401)
        self.end_headers()


with HTTPServer(("127.0.0.1", 0), Receiver) as server:
    webhook = {"url": f"http://127.0.0.1:{server.server_port}/ended", "secret": SECRET}
    httpx.post(
        f"{URL}/v1/jobs",
        json={"model": "eight-schools", "webhook": webhook},
        # With the key of this step, a workflow that retries it gets the same job.
        headers={"Idempotency-Key": str(uuid.uuid4()), "Authorization": f"Bearer {KEY}"},
    ).raise_for_status()
    while not ended:
        server.handle_request()

job = ended[0]
print(job["status"], json.dumps(job.get("error") or job["summary"]["marginals"][0]["quantiles"]))
