"""Classical methods that need more code than their task has room for. They have no head."""
