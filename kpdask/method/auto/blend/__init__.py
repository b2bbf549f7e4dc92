"""Choose and weigh the members, and measure the error of their blend."""
