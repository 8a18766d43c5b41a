"""What passes between the layers: a problem, its family and noise, and an outcome."""
