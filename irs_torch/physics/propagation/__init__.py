"""How a path reaches the elements: plane or spherical, at one frequency or over a link."""
