"""Frame geometry, paths and the channel operator. No Keras here."""
