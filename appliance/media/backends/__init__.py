"""What makes new media. Each back end is one `Backend`."""
