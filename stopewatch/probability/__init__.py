"""The whole probability of an event's location, by oct-tree search."""
