"""Checks, tensor helpers and parameter storage that every other package may use."""
