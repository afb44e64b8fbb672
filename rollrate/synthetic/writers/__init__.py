"""One module for each publisher. A writer takes a folder and a book's chunks, and appends them to files."""
