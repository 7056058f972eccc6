"""Settings, read from environment variables that start with CURVECHECK_."""

import re
from typing import Annotated, Literal
from urllib.parse import urlsplit

from pydantic import Field, SecretStr, ValidationError, field_validator
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from services.capacity import memory_bytes
from services.webhooks.guard import AllowList
from services.webhooks.secret import check_secret

PREFIX = "CURVECHECK_"
MEGABYTE = 2**20
DAY = 86_400
Seconds = Annotated[float, Field(gt=0, le=36_500 * DAY)]
Count = Annotated[int, Field(ge=1)]


class StartupError(Exception):
    """The service cannot start. The message says why, in plain words."""


def _job_memory_mb() -> int:
    """Leave room for the other processes, so that the limit is met before the kernel's is."""
    return min(4096, 3 * memory_bytes() // 4 // MEGABYTE)


class Settings(BaseSettings):
    """Every setting. docs/operations.md explains them."""

    model_config = SettingsConfigDict(env_prefix=PREFIX, env_ignore_empty=True, frozen=True)

    redis_url: SecretStr | None = None
    api_keys: Annotated[dict[str, list[SecretStr]], NoDecode] = {}
    local_key: SecretStr | None = None
    public_url: str | None = Field(default=None, pattern=r"^https?://\S+$")
    log_level: Literal["DEBUG", "INFO", "WARNING", "ERROR"] = "INFO"

    webhook_allow: str = ""
    webhook_secret: SecretStr | None = None
    webhook_timeout_seconds: Seconds = 15

    lease_seconds: float = Field(default=15, ge=1, le=DAY)
    stall_seconds: float = Field(default=30, ge=2, le=DAY)
    store_timeout_seconds: float = Field(default=3, ge=0.5, le=600)
    task_events: bool = False
    dataset_ttl_seconds: Seconds = DAY
    result_ttl_seconds: Seconds = 7 * DAY
    compact_seconds: Seconds = 30
    store_memory_mb: Count | None = None

    max_body_mb: float = Field(default=100, gt=0, le=500)
    max_rows: Count = 2_000_000
    max_columns: Count = 5_000
    max_json_depth: int = Field(default=32, ge=4, le=200)
    max_resamples: Count = 1_000_000
    max_cost_seconds: Seconds = 3600
    max_requests_per_second: Count = 200
    max_queued_jobs: Count = 10_000
    max_key_store_share: float | None = Field(default=None, gt=0, le=1)
    max_job_seconds: Seconds = 4 * 3600
    max_job_memory_mb: Count = Field(default_factory=_job_memory_mb)

    @property
    def max_body_bytes(self) -> int:
        return int(self.max_body_mb * MEGABYTE)

    @property
    def key_store_share(self) -> float:
        """By default an equal share for each name, but at least a quarter."""
        return self.max_key_store_share or max(1 / max(len(self.api_keys), 1), 0.25)

    @property
    def store_url(self) -> str:
        return self.require_store()

    def require_store(self) -> str:
        if self.redis_url is None:
            raise StartupError(
                "Set CURVECHECK_REDIS_URL to the Redis server that the API and the workers share, "
                "or use `curvecheck serve`, which brings its own."
            )
        return self.redis_url.get_secret_value()

    @field_validator("api_keys", mode="before")
    @classmethod
    def _split_keys(cls, given: object) -> object:
        if not isinstance(given, str):
            return given
        entries = [entry.strip().partition(":") for entry in given.split(",") if entry.strip()]
        well_formed = all(
            re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.@-]{0,63}", name)
            and re.fullmatch(r"[!-~]+", secret)
            for name, _, secret in entries
        )
        if not entries or not well_formed:
            raise ValueError("write name:secret entries, in ASCII, separated by commas")
        if len({secret for *_, secret in entries}) < len(entries):
            raise ValueError("each entry needs its own secret")
        keys: dict[str, list[str]] = {}
        for name, _, secret in entries:
            keys.setdefault(name, []).append(secret)
        return keys

    @field_validator("redis_url")
    @classmethod
    def _check_url(cls, url: SecretStr | None) -> SecretStr | None:
        if url is None:
            return None
        try:
            parts = urlsplit(url.get_secret_value())
            valid = parts.scheme in ("redis", "rediss", "unix") and parts.port != 0
        except ValueError:  # Its own message would quote part of the password.
            valid = False
        if not valid:
            raise ValueError(
                "write a redis://, rediss:// or unix:// URL, and percent-encode its password"
            )
        return url

    @field_validator("webhook_allow")
    @classmethod
    def _check_allow_list(cls, text: str) -> str:
        AllowList.parse(text)
        return text

    @field_validator("webhook_secret")
    @classmethod
    def _check_secret(cls, secret: SecretStr | None) -> SecretStr | None:
        if secret is not None:
            check_secret(secret.get_secret_value())
        return secret


def load_settings() -> Settings:
    """Read the environment. A bad value is reported by its variable's name, and never shown."""
    try:
        return Settings()
    except ValidationError as error:
        faults = [
            f"{PREFIX}{str(fault['loc'][0]).upper()}: {fault['msg'].removeprefix('Value error, ')}."
            for fault in error.errors()
        ]
        raise StartupError(" ".join(faults)) from None
