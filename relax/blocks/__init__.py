"""Convex models that users take apart and extend."""
