"""Readers of studies."""
