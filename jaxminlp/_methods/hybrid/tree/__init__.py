"""The stage that solves locally and branches."""
