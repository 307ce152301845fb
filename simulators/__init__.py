"""What gets evaluated, in physical units."""
