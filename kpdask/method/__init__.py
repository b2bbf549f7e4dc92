"""The statistics: selection, fitting, validation and aggregation."""
