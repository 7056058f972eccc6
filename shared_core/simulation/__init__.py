"""Simulated data: the scenarios of the papers, and placebos made from real data."""
