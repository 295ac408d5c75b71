"""The exact ac-dc equations and the complementarity form of the response rules, for Ipopt."""
