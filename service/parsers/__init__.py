"""Pick files in other programs' formats, read into events. `files.read_events` is the way in."""
