"""What an accelerator gives, beside one core of the same machine."""
