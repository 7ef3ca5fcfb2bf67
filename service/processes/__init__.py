"""What runs beside the API: the supervisor, the watchdog and the delivery of notices."""
