"""What every layer uses: the input error, size limits and progress reports."""
