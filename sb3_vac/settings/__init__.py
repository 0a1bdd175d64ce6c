"""What the user gave, and what it resolves to. Internal."""
