"""What a posterior says, as tables by site and as figures."""
