"""Many scenarios of one model, each searched by a single lane."""
