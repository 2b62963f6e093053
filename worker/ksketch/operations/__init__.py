"""What operators need: metrics and probes, status, and several workers on one machine."""
