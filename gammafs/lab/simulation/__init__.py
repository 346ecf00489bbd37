"""A synthetic panel and its meter. They share no model with the code that tunes a panel."""
