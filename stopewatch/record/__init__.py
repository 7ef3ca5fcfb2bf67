"""The data folder: everything that must last, in SQLite and a checkpoint file."""
