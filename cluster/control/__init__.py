"""Looking at a running network and breaking its links by hand."""
