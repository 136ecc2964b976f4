"""The Lagrangian relaxation: each source has a server of its own, and pays for the time it uses.

It gives a lower bound on any objective, and each source's Whittle index.
"""
