"""What a step is, and the parts of recipes that several methods use."""
