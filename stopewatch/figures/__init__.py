"""Plans and sections, drawn with matplotlib."""
