"""The same as `irs-torch design`."""

from launch import launch

if __name__ == "__main__":
    launch("design")
