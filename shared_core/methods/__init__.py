"""The tests, by question. No folder here imports another."""
