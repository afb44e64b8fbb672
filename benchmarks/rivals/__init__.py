"""One adapter for each rival. None shares code with what it is compared to."""
