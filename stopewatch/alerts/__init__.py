"""Alerts: the conditions that raise them, and their life cycle."""
