"""What VAC and the baselines share: the base class, collection and saving. Internal."""
