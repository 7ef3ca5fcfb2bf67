"""What each command does. `service/cli.py` imports a module only when its command is run."""
