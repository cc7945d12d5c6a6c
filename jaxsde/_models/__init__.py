"""What is estimated, and from what. Knows nothing of filters."""
