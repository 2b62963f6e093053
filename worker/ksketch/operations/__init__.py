"""What operators need: metrics and probes, status, reset, and several workers on one machine."""
