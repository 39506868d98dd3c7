"""Running kernels and tuned samplers on all cores and devices. Nothing here knows a model."""
