"""The validated grid data, its expansion into a circuit, outages and the response to them."""
