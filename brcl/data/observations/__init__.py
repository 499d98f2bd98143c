"""What a receiver has of a channel: pilots, a sweep of beams, or the CSI in noise."""
