"""Celery workers: they run jobs, deliver webhooks and recover lost work."""
