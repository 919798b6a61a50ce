"""Each setting of a link, declared once. Nothing here loads a framework."""
