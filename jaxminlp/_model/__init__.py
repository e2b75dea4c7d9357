"""Variables, problems, and the flat form that methods work on."""
