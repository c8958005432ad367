"""The one compression of the large system."""
