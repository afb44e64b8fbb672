"""A reader for each publisher's layouts."""
