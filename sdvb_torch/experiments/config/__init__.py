"""How a config is composed and checked, and the objects it describes."""
