"""Takes readings with a meter and a screen, and finds out whether they can be believed."""
