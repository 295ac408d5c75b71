"""Dispatch a given commitment on the exact equations."""
