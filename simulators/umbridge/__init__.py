"""The UM-Bridge protocol: a client and a server."""
