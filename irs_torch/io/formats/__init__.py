"""From a file's bytes to named arrays, one module a format. ``any_file`` picks among them."""
