"""Convex models in cvxpy, their solution, the proof of their bounds, and their tightness."""
