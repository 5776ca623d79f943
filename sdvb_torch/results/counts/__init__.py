"""Metrics, their tallies and intervals, and a sweep's records."""
