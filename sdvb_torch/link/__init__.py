"""All in front of the ADC: constellation, channel, mutual coupling, pilots and scenario."""
