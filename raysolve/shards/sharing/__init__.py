"""How the threads of one worker share a table."""
