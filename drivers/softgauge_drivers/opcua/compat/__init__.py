"""Every override of asyncua's internals, for the client and the server. Check them at each upgrade."""
