"""Which of the server's tools a prompt lists, and how the model reaches the rest."""
