"""The same as `irs-torch reproduce`."""

from launch import launch

if __name__ == "__main__":
    launch("reproduce")
