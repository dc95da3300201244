"""Hazard regression (Kooperberg and Clarkson, 1997): the log hazard finds its own basis."""
