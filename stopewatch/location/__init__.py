"""Where and when an event happened."""
