"""The API and the command line. Private: use the command and the routes."""
