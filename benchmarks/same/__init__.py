"""Prove that a change moves no result: compute a little of everything in two trees, and compare."""
