"""What goes into a paper, made from a sweep: tables and figures."""
