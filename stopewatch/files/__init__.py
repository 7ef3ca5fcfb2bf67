"""Other programs' files: what reading any of them needs, and the writers of results."""
