"""Where a book's results are kept, and how they are read. Writing a home is the pipeline's job."""
