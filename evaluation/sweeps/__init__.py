"""Sweeps: systems × policies × seeds, stored cell by cell."""
