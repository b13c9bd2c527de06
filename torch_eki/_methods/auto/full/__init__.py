"""The engine for fixed data and few parameters: it linearises along all of them."""
