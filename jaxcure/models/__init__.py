"""Models: from a table to a pure density, a sampler and a fit."""
