"""Every use of asyncua's internals, for the client and the server. Check them at each upgrade.

The server keeps asyncua's secure channel, encoding and address space. Its sessions and subscriptions are our
own, after OPC 10000-4, because asyncua's do not check who owns them.
"""
