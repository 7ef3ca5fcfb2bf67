"""This package tests the method on a mine's own picks.

Each trial drives a `Monitor`, so the service's own code decides what is detected.
"""
