"""Turn functions and tapes into code that runs, and keep what was compiled."""
