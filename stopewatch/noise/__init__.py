"""Velocity change from mining noise, after Olivier's thesis, chapters 6 and 7."""
