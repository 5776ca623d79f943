"""A run's settings as they are stored, and what makes two runs the same."""
