"""What follows an attempt: success, another attempt, or giving up."""

import random
from http import HTTPStatus
from typing import Literal

from services.webhooks.sender import Reply

MINUTE, HOUR = 60, 3600
DELAYS = (
    3,
    10,
    30,
    2 * MINUTE,
    10 * MINUTE,
    30 * MINUTE,
    HOUR,
    2 * HOUR,
    4 * HOUR,
    *[8 * HOUR] * 4,
)
JITTER = 0.2
LONGEST_RETRY_AFTER = 24 * HOUR


def next_step(
    reply: Reply, failures: int
) -> tuple[Literal["delivered", "pending", "failed"], float]:
    """Return the delivery's state and the seconds to its retry, after `failures` earlier ones."""
    if reply.status_code is not None and 200 <= reply.status_code < 300:
        return "delivered", 0
    if reply.status_code == HTTPStatus.GONE or failures >= len(DELAYS):
        return "failed", 0
    delay = DELAYS[failures] * random.uniform(1 - JITTER, 1 + JITTER)
    return "pending", max(delay, min(reply.retry_after or 0, LONGEST_RETRY_AFTER))
