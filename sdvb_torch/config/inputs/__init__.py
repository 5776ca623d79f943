"""What results depend on besides the config: files, the user's source code, and live objects."""
