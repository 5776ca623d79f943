"""Receivers that do not know the channel: blocks with pilots, estimators and joint detectors."""
