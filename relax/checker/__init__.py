"""The checker. It works from the network's tables and shares no equation with a model."""
