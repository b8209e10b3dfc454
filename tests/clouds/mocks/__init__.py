"""Clouds on loopback. Their VMs have addresses from a range for benchmarks, which nothing may dial."""
