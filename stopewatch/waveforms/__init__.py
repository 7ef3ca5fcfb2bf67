"""Continuous ground motion: its settings, and stretches of it cut from many files."""
