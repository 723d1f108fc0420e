"""What is kept of the field at the antenna: all of it, or its size."""
