"""The chain from the ADC to the bits, and what fits or stores it."""
