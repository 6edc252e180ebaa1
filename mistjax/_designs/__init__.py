"""The design matrix behind one interface: products, column gather and column statistics."""
