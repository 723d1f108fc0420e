"""The paper's table, figures and claims, and the patterns that ship for its cases."""
