"""Decoding the 5G LDPC code."""
