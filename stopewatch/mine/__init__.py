"""The mine as the site file describes it: sensors, zones, workings and their amendments."""
