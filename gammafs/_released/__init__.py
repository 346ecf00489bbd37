"""Import paths and names that earlier releases had."""
