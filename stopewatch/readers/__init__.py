"""Picks and waveforms, from the files that seismic systems write."""
