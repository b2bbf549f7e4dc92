"""The member that is a sum of Kronecker products."""
