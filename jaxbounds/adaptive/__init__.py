"""The choice of a method for a cell, and the order in which its levels are tried."""
