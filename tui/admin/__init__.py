"""The tabs and dialogs that only the owner has."""
