"""This package keeps everything that must last in the data folder, in SQLite and a checkpoint file."""
