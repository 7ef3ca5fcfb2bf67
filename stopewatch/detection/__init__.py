"""Tests on the innovations: did the rock change, or did a sensor go wrong?"""
