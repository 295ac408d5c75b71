"""Evaluate outages at given set points, and linearise what they violate."""
