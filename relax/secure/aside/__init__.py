"""Set aside the outages that cannot be secured, and say why and what would help."""
