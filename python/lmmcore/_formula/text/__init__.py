"""Text to terms. Nothing here depends on data."""
