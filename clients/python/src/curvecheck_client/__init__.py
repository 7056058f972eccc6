"""A client for the curvecheck service."""

from curvecheck_client.clients import AsyncClient, Client
from curvecheck_client.common.errors import CurvecheckError, JobFailed, WebhookError
from curvecheck_client.common.fitted import ModelError
from curvecheck_client.models import Dataset, Job, Picture, Result
from curvecheck_client.webhooks import verify_webhook

__all__ = [
    "AsyncClient",
    "Client",
    "CurvecheckError",
    "Dataset",
    "Job",
    "JobFailed",
    "ModelError",
    "Picture",
    "Result",
    "WebhookError",
    "verify_webhook",
]
