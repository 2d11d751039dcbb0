"""The same filters without tbdrun's models or kernels: the peers of `make bench`, and references for the tests."""
