"""What commands share: named files, tallies, a watched folder and the HTTP client."""
