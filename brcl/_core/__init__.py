"""What serves every other part. None of it is public."""
