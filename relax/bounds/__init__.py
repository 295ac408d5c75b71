"""The provers of lower bounds on a secure dispatch, and what they share."""
