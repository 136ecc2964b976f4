"""What `aoi advise` answers: cutoffs, how many copies fit, and what a server gains."""
