"""Estimation of the channel: its prior, and updates from pilots and from soft symbols."""
