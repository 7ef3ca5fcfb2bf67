"""The tests for changed rock and for faulty sensors."""
