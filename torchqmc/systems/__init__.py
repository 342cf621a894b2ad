"""What is simulated: the particles, their boundary and their potential."""
