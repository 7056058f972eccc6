"""The question `mixed-model`: is the user's own model adequate, and how large is the effect?"""
