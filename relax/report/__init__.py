"""Results for people to read: terminal summaries, progress and plots."""
