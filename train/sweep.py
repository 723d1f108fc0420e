"""The same as `irs-torch sweep`."""

from launch import launch

if __name__ == "__main__":
    launch("sweep")
