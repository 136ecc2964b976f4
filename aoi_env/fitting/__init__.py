"""From measurements to a system."""
