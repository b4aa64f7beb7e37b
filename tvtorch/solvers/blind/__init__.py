"""Finds a free-form blur in the blurred picture alone."""
