"""The service, its HTTP routes and its command line. Internal."""
