"""From features and labels to a model. Nothing here knows of files or sources of labels."""
