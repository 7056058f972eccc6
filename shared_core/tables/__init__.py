"""From a user's table to validated curves. No statistics imports it."""
