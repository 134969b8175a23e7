"""What the core and the layers above it both use. Nothing here is about one model, or is compiled."""
