"""What a star field says of itself: its sources, its pointing, its PSF, its transparency and its bright movers.

A position here is a complex number, column + j row, so that a similarity transform is a product and a sum.
"""
