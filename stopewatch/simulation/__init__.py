"""Simulated mines, picks and waveforms, for trials and tests."""
