"""Every key of the site file."""
