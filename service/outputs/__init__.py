"""What is read out of a data folder, for the routes and the commands alike."""
