"""The processes behind the API: RQ workers and the one assimilator. Private: use the command."""
