"""A member that ties neighbouring cells together, and so carries values across holes of any size."""
