"""The chooser: titles of columns, entities or topics in; the batteries that they describe out."""
