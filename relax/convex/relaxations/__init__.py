"""Convex models of one state of a grid: one file each, and a registry of their names."""
