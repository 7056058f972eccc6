"""Numerical building blocks that several tests share."""
