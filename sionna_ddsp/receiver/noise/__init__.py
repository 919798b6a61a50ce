"""Estimation of noise and interference: variance, and covariance across the antennas."""
