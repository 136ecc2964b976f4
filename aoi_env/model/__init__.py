"""What is polled: systems, sources and service times."""
