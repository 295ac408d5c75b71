"""A relaxation of the whole security-constrained problem, for its lower bound."""
