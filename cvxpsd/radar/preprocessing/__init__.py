"""What the array hears: its steering, its gains, and echoes outside the user's angles."""
