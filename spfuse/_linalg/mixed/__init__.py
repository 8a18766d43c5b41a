"""Mixed models on given regions: smooth fields, site effects and Student-t noise."""
