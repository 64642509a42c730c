"""Our OPC UA server, which publishes the estimates. Its settings load without the protocol library."""
