"""Recorded samples, as `sdvb detect` and training read them."""
