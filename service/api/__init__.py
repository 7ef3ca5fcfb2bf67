"""The REST API. It reads the data folder, and never waits on a worker."""
