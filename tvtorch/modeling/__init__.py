"""What a model is built from."""
