"""From a system to a checked result."""
