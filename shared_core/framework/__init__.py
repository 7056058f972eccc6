"""What a test supplies, how it is run, and what it returns."""
