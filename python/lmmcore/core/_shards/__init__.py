"""Designs whose rows are compressed, or held in shards elsewhere."""
