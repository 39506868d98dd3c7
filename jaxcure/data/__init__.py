"""From files and frames to checked arrays. Nothing here knows a sampler."""
