"""VAC's speed beside its yardsticks, as ratios within one run."""
