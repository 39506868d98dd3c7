"""The cure-rate survival model."""
