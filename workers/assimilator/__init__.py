"""The one process that runs the filter, and hands jobs to the workers."""
