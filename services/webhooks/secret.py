"""The form of a signing secret."""

import base64
import binascii

SHORTEST_KEY = 16


def check_secret(secret: str) -> str:
    """Return the secret, or raise `ValueError` with a message that does not show it."""
    encoded = secret.removeprefix("whsec_").rstrip("=")
    try:
        key = base64.b64decode(encoded + "=" * (-len(encoded) % 4), validate=True)
    except (binascii.Error, ValueError):
        key = b""
    if not secret.startswith("whsec_") or len(key) < SHORTEST_KEY:
        raise ValueError(
            f"a webhook secret is whsec_ and then at least {SHORTEST_KEY} random bytes in base64, "
            "such as the output of `openssl rand -base64 32`"
        )
    return secret
