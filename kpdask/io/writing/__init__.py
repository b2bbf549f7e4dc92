"""What the writers share: fills, their packing, and their way into tables and objects."""
