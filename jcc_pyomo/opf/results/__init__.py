"""What a solve returns: dispatches, their certificates and their pictures."""
