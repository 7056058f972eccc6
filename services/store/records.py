"""Stored records, and how they appear to their owner."""

import secrets
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, Literal

from pydantic_core import from_json

from services.problems import refusal

FORMAT = 1
"""The version of every stored record. A change of layout raises it and migrates on reading."""

BYTES_A_COLUMN = 1000
"""A column is about as much work as this many bytes of cells."""

Status = Literal["queued", "running", "succeeded", "failed", "cancelled"]
Kind = Literal["test", "study", "screen"]
Json = dict[str, Any]


def new_id(prefix: str) -> str:
    return f"{prefix}_{secrets.token_hex(12)}"


def timestamp(milliseconds: bytes | float | None) -> str | None:
    if milliseconds is None:
        return None
    moment = datetime.fromtimestamp(float(milliseconds) / 1000, UTC)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def check_format(stored: bytes) -> None:
    if int(stored) > FORMAT:
        raise refusal(
            409,
            "newer_format",
            f"This record has format {int(stored)}, from a newer curvecheck. Upgrade the service.",
        )


@dataclass(frozen=True)
class StoredTable:
    """An encoded table, and its description: rows, columns, warnings, sha256 and reading."""

    description: Json
    encoded: bytes

    @property
    def size(self) -> int:
        """Roughly the bytes of work in it. Compression can make the encoding far smaller."""
        rows, columns = int(self.description["rows"]), len(self.description["columns"])
        return max(len(self.encoded), 20 * rows, (BYTES_A_COLUMN + 4 * rows) * columns)


@dataclass(frozen=True)
class JobRecord:
    """A job's hash, as read from the store."""

    fields: dict[str, bytes]

    def text(self, name: str) -> str | None:
        value = self.fields.get(name)
        return None if value is None else value.decode()

    def json(self, name: str) -> Any:
        return from_json(self.fields.get(name, b"null"))

    def number(self, name: str) -> int:
        return int(self.fields[name])

    @property
    def id(self) -> str:
        return self.fields["id"].decode()

    @property
    def status(self) -> str:
        return self.fields["status"].decode()

    @property
    def has_ended(self) -> bool:
        return self.status not in ("queued", "running")

    @property
    def log_fields(self) -> dict[str, str | None]:
        submitter = {name: self.text(name) for name in ("client", "request_id")}
        return {"job_id": self.id, "key": self.text("owner"), **submitter}

    def result(self) -> Json | None:
        """Return the result as it was stored, whatever today's schema for it is."""
        summary: Json | None = self.json("summary")
        if summary is not None and "details" in self.fields:
            summary["details"] = self.json("details")
        return summary

    def view(self) -> Json:
        """Return the job as the API shows it: without its owner and its webhook's secret."""
        check_format(self.fields["format"])
        request = self.json("request")
        times = ("created", "started", "finished", "expires")
        return {
            "id": self.id,
            "kind": self.text("kind"),
            "test": self.text("test"),
            "status": self.status,
            "progress": {"done": self.number("done"), "total": self.number("total")},
            **{f"{name}_at": timestamp(self.fields.get(name)) for name in times},
            "request": request,
            "metadata": request["metadata"],
            "result": self.result(),
            "error": self.json("error"),
            "webhook": self._delivery(request["webhook"]),
        }

    def _delivery(self, webhook: Json | None) -> Json | None:
        if webhook is None:
            return None
        state = self.text("delivery") or "waiting"
        due = self.fields["delivery_due"] if state == "pending" else None
        return {
            "id": self.json("webhook")["id"],
            "url": webhook["url"],
            "status": state,
            "next_attempt_at": timestamp(due),
            "attempts": self.json("attempts") or [],
        }
