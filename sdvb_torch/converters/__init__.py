"""The ADC: its loop, D, its steering and its default step."""
