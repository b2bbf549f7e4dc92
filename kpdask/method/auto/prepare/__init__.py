"""Choose how the data are prepared: their columns, spikes, scales and transforms."""
