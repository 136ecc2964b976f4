"""The one step, and what may be measured of it."""
