"""Data sets, jobs, leases and deliveries in Redis. Every change of state is one Lua call."""
