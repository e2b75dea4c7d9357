"""`find_conflict`: a few rows that cannot hold together."""
