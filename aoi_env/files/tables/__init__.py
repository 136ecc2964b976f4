"""The one table reader, which serves traces and system tables."""
