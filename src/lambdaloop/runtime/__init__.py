"""Builds loops from a configuration and runs them."""
