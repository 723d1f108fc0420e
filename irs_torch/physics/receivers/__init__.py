"""What a receiver measures of the field, complex samples or only their magnitude, and the
likelihood of each.
"""
