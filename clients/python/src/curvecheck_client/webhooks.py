"""Verify a delivery as Standard Webhooks specifies."""

import base64
import hmac
import json
import time
from collections.abc import Mapping

from curvecheck_client.common.errors import WebhookError
from curvecheck_client.common.values import Json


def verify_webhook(
    body: bytes, headers: Mapping[str, str], secret: str, tolerance: float = 300
) -> Json:
    """Return the event in a request's raw body, or raise `WebhookError`.

    `tolerance` is how many seconds the delivery's timestamp may differ from this clock.
    """
    key = base64.b64decode(secret.removeprefix("whsec_") + "==")
    if not key:
        raise ValueError("The secret is empty.")
    given = {name.lower(): value for name, value in headers.items()}
    try:
        message_id, sent, signatures = (
            given[f"webhook-{n}"] for n in ("id", "timestamp", "signature")
        )
        age = time.time() - int(sent)
    except (KeyError, ValueError, OverflowError):
        raise WebhookError("A webhook header is missing or malformed.") from None
    if abs(age) > tolerance:
        raise WebhookError("The delivery's timestamp is too far from this clock.")
    digest = hmac.digest(key, f"{message_id}.{sent}.".encode(errors="replace") + body, "sha256")
    expected = b"v1," + base64.b64encode(digest)
    offered = signatures.encode(errors="replace").split()
    if not any(hmac.compare_digest(expected, signature) for signature in offered):
        raise WebhookError("No signature matches this secret.")
    event: Json = json.loads(body)
    return event
