"""Measuring one return: its Doppler and angle, its extent in range, its range walk and its range sidelobes."""
