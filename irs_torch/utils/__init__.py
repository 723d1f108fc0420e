"""What every layer uses: errors, size limits, the names that settings take, tensor helpers,
threads, signals and progress bars.
"""
