"""Tables of measured step responses."""
