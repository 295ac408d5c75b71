"""The user's tables, with their validation and their edits."""
