"""What assets stand on: the home, its lake and warehouse, tracking and the inbox."""
