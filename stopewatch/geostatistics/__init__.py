"""What is believed of the rock before any pick: variograms, kriging and random fields."""
