"""The channel layer, and channel models for it."""
