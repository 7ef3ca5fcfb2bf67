"""The ensemble Kalman filter. `filter.py` is the place to start reading."""
