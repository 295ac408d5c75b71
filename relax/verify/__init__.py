"""Rebuild the problem that a result answers, and prove its bounds again."""
