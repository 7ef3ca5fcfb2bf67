"""Events too crowded to pick, after Kinscher and others."""
