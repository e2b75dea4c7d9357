"""The search methods, and the interface between a method and the driver."""
