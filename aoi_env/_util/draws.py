"""The version of the simulator's random draws, which is stored with seeded results."""

# Two runs meet the same draws only if they have the same seed and the same version. Raise it with
# any change after which a seed gives other service times, losses, arrivals or phases than it did:
# another generator, another layout of the streams, or another order of drawing from them.
DRAWS_VERSION = 2
