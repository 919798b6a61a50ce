"""Equalizers, the detector and the pilot canceller."""
