"""The operator's side: scenarios, runtimes, results and the command line."""
