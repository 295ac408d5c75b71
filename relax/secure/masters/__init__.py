"""Masters, which propose set points."""
