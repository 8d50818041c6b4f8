"""Tables as people save them: finding the header, and reading titles, units and numbers."""
