"""Users' arrays in their containers, and safe writes. Nothing here knows a config."""
