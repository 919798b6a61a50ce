"""The receiver that alternates between channel estimation and detection."""
