"""Cut generators, which model the outages for a master."""
