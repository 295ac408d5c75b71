"""What is proved about a secure dispatch."""
