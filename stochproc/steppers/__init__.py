"""How a block of paths advances, and what encloses each step."""
