"""`OnlineFilter` and its file."""
