"""Other people's files, with one module for each format."""
