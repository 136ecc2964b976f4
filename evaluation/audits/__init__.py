"""The age that a log really had, with no model."""
