"""Webhooks that follow Standard Webhooks, and reach only the addresses that they may."""
