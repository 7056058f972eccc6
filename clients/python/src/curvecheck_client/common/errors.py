"""What the client raises."""

from typing import Any

from .checks import with_fixes


class CurvecheckError(Exception):
    """The service refused a request, or could not be reached. The message is the service's own."""

    def __init__(self, problem: dict[str, Any], job_id: str | None = None) -> None:
        super().__init__(problem, job_id)
        self.detail: str = problem["detail"]
        self.code: str = problem["code"]
        self.status: int | None = problem.get("status")
        self.errors: list[dict[str, str]] = problem.get("errors", [])
        self.fixes: list[dict[str, Any]] = problem.get("fixes", [])
        """Complete ways out, each `{label, columns, reading}`. `columns` holds keywords."""
        self.job_id = job_id
        """Set if the job was accepted before this happened, so that it can be taken up again."""

    def __str__(self) -> str:
        return with_fixes(self.detail, self.fixes)


class JobFailed(CurvecheckError):
    """An accepted job failed, or was cancelled."""


class WebhookError(Exception):
    """A delivery is not signed with this secret, or is too old. Do not act on it."""
