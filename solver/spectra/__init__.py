"""From binned weights to curves. Knows no engine."""
