"""Kinds of frame: from bits to the sent grid, and from LLRs to bits."""
