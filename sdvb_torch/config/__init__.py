"""A run's config: its schema, how it is composed and checked, and the objects that it describes."""
