"""The network expanded into the circuit that the models see, with its response to outages."""
