"""The HTTP and OPC UA servers, and the process that runs them."""
