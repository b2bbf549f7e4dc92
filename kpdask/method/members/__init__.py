"""The kinds of member. Each folder holds one family's model, its fit and its search."""
