"""What other people's programs need to be told, to use this server."""
