"""Lost and repeated frames, and values that cannot be true."""
