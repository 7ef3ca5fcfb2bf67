"""Travel times: the eikonal solver, a table for each sensor, and rays through the tables."""
