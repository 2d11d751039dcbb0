"""The functions that `import tbdrun` offers. The commands are a thin layer over them."""
